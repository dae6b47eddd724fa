package process

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// maxLogSize is the size past which a log is set aside at the next start.
const maxLogSize = 10 << 20

// program is one command, and the process that runs it, if any.
type program struct {
	name, recordFile, logFile string
	owner                     *Provider
	// made is set if Create made it, rather than the server file.
	made        bool
	labels      map[string]string
	healthcheck *provider.Healthcheck
	dirs        []string // as NAME_DIR=path

	mu sync.Mutex
	// declared is how the next run is to be, and current how the last one was.
	declared, current config.Process
	// dropped is set while the server file does not name it.
	dropped bool
	// dismissal, if set, is closed once the run that was dropped has ended.
	dismissal chan struct{}
	record    record
	child     bool // ours to wait for, as opposed to left by an earlier provider
	exitCode  int
}

// record finds a process again after a restart. PID is 0 once it has ended.
type record struct {
	PID int `json:"pid"`
	// Birth tells the process from a later one with the same PID.
	Birth   string    `json:"birth"`
	Started time.Time `json:"started"`
	// Port is the one assigned to a made process.
	Port uint16 `json:"port,omitempty"`
}

func newProgram(owner *Provider, declared config.Process) *program {
	base := filepath.Join(owner.dir, filepath.Base(declared.Name))
	p := &program{name: declared.Name, declared: declared, current: declared, recordFile: base + ".json", logFile: base + ".log", owner: owner}
	if data, err := os.ReadFile(p.recordFile); err == nil && json.Unmarshal(data, &p.record) != nil {
		p.record = record{} // torn by a power cut, which the process did not survive either
	}
	return p
}

func (p *program) inspect() provider.Container {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := provider.Container{
		ID:          p.name,
		Labels:      p.labels,
		Healthcheck: p.healthcheck,
		Name:        p.name,
		State:       p.state(),
		Started:     p.record.Started,
		ExitCode:    p.exitCode,
		PID:         p.record.PID,
		Networks:    []provider.Network{{Names: []string{"host"}, Host: "127.0.0.1", Reachable: true}},
	}
	if p.made {
		c.Exposed, c.Assigned = []config.Port{{Number: nominalPort}}, &provider.Address{Host: "127.0.0.1", Port: p.record.Port}
	} else {
		process := p.current
		if c.State == provider.Stopped {
			process = p.declared
		}
		c.Healthcheck = provider.HealthcheckFrom(&config.Healthcheck{Test: append([]string{"CMD"}, process.Healthcheck...)}, nil)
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
	switch state := p.state(); {
	case p.dropped: // since the caller looked it up
		return fmt.Errorf("%w: %s", provider.ErrNotFound, p.name)
	case state == provider.Paused:
		return fmt.Errorf("process %s is paused", p.name)
	case state == provider.Running:
		return nil
	}
	p.current = p.declared
	log, err := p.openLog()
	if err != nil {
		return err
	}
	defer log.Close()

	if p.made {
		if p.record.Port, err = p.owner.assignPort(p.name); err != nil {
			return err
		}
	}
	cmd := p.command(context.Background(), expand(p.current.Command, p.variables()))
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("%w; check the service's command and dir", err)
	}
	_, birth := kernelState(cmd.Process.Pid)
	p.record, p.child, p.exitCode = record{PID: cmd.Process.Pid, Birth: birth, Started: time.Now(), Port: p.record.Port}, true, 0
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
	p.owner.announce()
}

func (p *program) openLog() (*os.File, error) {
	if info, err := os.Stat(p.logFile); err == nil && info.Size() > maxLogSize {
		if err := os.Rename(p.logFile, p.logFile+".1"); err != nil {
			return nil, err
		}
	}
	return os.OpenFile(p.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// command prepares argv to run as the program would. p.mu is held.
func (p *program) command(ctx context.Context, argv []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir = p.current.Dir
	// Our own variables hold the admin token.
	cmd.Env = append(slices.DeleteFunc(cmd.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "DORMOUSE_") }), slices.Concat(p.current.Environment, p.variables())...)
	// A session, not just a group: when we exit, the kernel hangs up on any
	// stopped group that is left in ours.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return killGroup(cmd) }
	return cmd
}

// variables tell the app what only we know. p.mu is held.
func (p *program) variables() []string {
	switch {
	case p.made:
		return append([]string{fmt.Sprint("PORT=", p.record.Port)}, p.dirs...)
	case len(p.current.Routes) > 0:
		return []string{fmt.Sprint("PORT=", p.current.Routes[0].Port)}
	}
	return nil
}

// expand fills $NAME and ${NAME} in, for these NAME=value pairs alone, so that
// a command needs no shell to pass them on.
func expand(argv, pairs []string) []string {
	argv = slices.Clone(argv)
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		reference := regexp.MustCompile(fmt.Sprintf(`\$(%[1]s\b|\{%[1]s\})`, name))
		for i := range argv {
			argv[i] = reference.ReplaceAllLiteralString(argv[i], value)
		}
	}
	return argv
}

func (p *program) signal(signals []syscall.Signal) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state() == provider.Stopped {
		return nil
	}
	for _, signal := range signals {
		if err := syscall.Kill(-p.record.PID, signal); err != nil && !errors.Is(err, syscall.ESRCH) {
			return fmt.Errorf("signal process %s: %w", p.name, err)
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
