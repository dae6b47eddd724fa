package process

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

const (
	// maxLogSize is the size past which a log is set aside at the next start.
	maxLogSize    = 10 << 20
	healthTimeout = 30 * time.Second
)

// program is one declared command, and the process that runs it, if any.
type program struct {
	config.Process
	recordFile, logFile string
	exited              func()

	mu       sync.Mutex
	record   record
	child    bool // ours to wait for, as opposed to left by an earlier provider
	exitCode int
}

// record finds a process again after a restart. PID is 0 once it has ended.
type record struct {
	PID int `json:"pid"`
	// Birth tells the process from a later one with the same PID.
	Birth   string    `json:"birth"`
	Started time.Time `json:"started"`
}

func newProgram(dir string, declared config.Process, exited func()) *program {
	base := filepath.Join(dir, filepath.Base(declared.Name))
	p := &program{Process: declared, recordFile: base + ".json", logFile: base + ".log", exited: exited}
	if data, err := os.ReadFile(p.recordFile); err == nil && json.Unmarshal(data, &p.record) != nil {
		p.record = record{} // torn by a power cut, which the process did not survive either
	}
	return p
}

func (p *program) inspect() provider.Container {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := provider.Container{
		ID:       p.Name,
		Name:     p.Name,
		State:    p.state(),
		Started:  p.record.Started,
		ExitCode: p.exitCode,
		PID:      p.record.PID,
		Networks: []provider.Network{{Names: []string{"host"}, Host: "127.0.0.1", Reachable: true}},
	}
	if len(p.Healthcheck) > 0 {
		c.Healthcheck = &provider.Healthcheck{Command: p.Healthcheck, Timeout: healthTimeout}
	}
	return c
}

// state asks the kernel. p.mu is held.
func (p *program) state() provider.State {
	if p.record.PID == 0 {
		return provider.Stopped
	}
	state, birth := kernelState(p.record.PID)
	switch {
	case state != provider.Stopped && birth == p.record.Birth:
		return state
	case p.child:
		return provider.Running // until reap has its exit code
	}
	p.forget(-1)
	return provider.Stopped
}

func (p *program) forget(exitCode int) {
	p.record.PID, p.child, p.exitCode = 0, false, exitCode
	_ = os.Remove(p.recordFile) // a stale record is told by its Birth
}

func (p *program) start() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if state := p.state(); state == provider.Paused {
		return fmt.Errorf("process %s is paused", p.Name)
	} else if state == provider.Running {
		return nil
	}
	log, err := p.openLog()
	if err != nil {
		return err
	}
	defer log.Close()

	cmd := p.command(context.Background(), p.Command)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("%w; check the service's command and dir", err)
	}
	_, birth := kernelState(cmd.Process.Pid)
	p.record, p.child, p.exitCode = record{PID: cmd.Process.Pid, Birth: birth, Started: time.Now()}, true, 0
	go p.reap(cmd) // owned by the process, which may outlive us

	data, err := json.Marshal(p.record)
	if err == nil {
		err = os.WriteFile(p.recordFile, data, 0o600)
	}
	if err != nil {
		// A process that we could not find again would be started twice.
		return errors.Join(fmt.Errorf("record the process: %w", err), killGroup(cmd))
	}
	return nil
}

func (p *program) reap(cmd *exec.Cmd) {
	_ = cmd.Wait()     // the exit code says it all
	_ = killGroup(cmd) // as in a container, nothing outlives the main process
	p.mu.Lock()
	p.forget(exitCode(cmd.ProcessState))
	p.mu.Unlock()
	p.exited()
}

func (p *program) openLog() (*os.File, error) {
	if info, err := os.Stat(p.logFile); err == nil && info.Size() > maxLogSize {
		if err := os.Rename(p.logFile, p.logFile+".1"); err != nil {
			return nil, err
		}
	}
	return os.OpenFile(p.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

func (p *program) command(ctx context.Context, argv []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir = p.Dir
	// Our own variables hold the admin token.
	cmd.Env = slices.DeleteFunc(cmd.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "DORMOUSE_") })
	if len(p.Routes) > 0 {
		cmd.Env = append(cmd.Env, fmt.Sprintf("PORT=%d", p.Routes[0].Port))
	}
	cmd.Env = append(cmd.Env, p.Environment...)
	// A session, not just a group: when we exit, the kernel hangs up on any
	// stopped group that is left in ours.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return killGroup(cmd) }
	return cmd
}

func (p *program) signal(signals []syscall.Signal) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state() == provider.Stopped {
		return nil
	}
	for _, signal := range signals {
		if err := syscall.Kill(-p.record.PID, signal); err != nil && !errors.Is(err, syscall.ESRCH) {
			return fmt.Errorf("signal process %s: %w", p.Name, err)
		}
	}
	return nil
}

func killGroup(cmd *exec.Cmd) error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }

// exitCode reports death by a signal as shells and Docker do.
func exitCode(state *os.ProcessState) int {
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal())
	}
	return state.ExitCode()
}
