package process

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/shortage"
)

const (
	unknownExitCode = -1
	killedExitCode  = 128 + int(syscall.SIGKILL)
)

// program is one command, and the process that runs it, if any.
type program struct {
	owner *Provider
	// made is set if Create made it, rather than the server file.
	made        bool
	labels      map[string]string
	healthcheck *provider.Healthcheck
	dirs        []string // as NAME_DIR=path

	mu sync.Mutex
	// name changes only for a declared program, under the provider's declaring lock too.
	name string
	// declared is how the next run is to be, and current how the last one was.
	declared, current config.Process
	// dropped is set while the server file does not name it.
	dropped bool
	// dismissal, if set, is closed once the run that was dropped has ended.
	dismissal chan struct{}
	record    record
	loaded    bool // the record has been read
	child     bool // ours to wait for, as opposed to left by an earlier provider
	exitCode  int
}

func newProgram(owner *Provider, declared config.Process) *program {
	return &program{name: declared.Name, declared: declared, current: declared, owner: owner}
}

func (p *program) inspect() (provider.Container, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state, err := p.stateLocked()
	if err != nil {
		return provider.Container{ID: p.name}, err
	}
	c := provider.Container{
		ID:          p.name,
		Labels:      p.labels,
		Healthcheck: p.healthcheck,
		Name:        p.name,
		State:       state,
		Started:     p.record.Started,
		ExitCode:    p.exitCode,
		PID:         p.record.PID,
		Networks:    []provider.Network{{Names: []string{"host"}, Host: "127.0.0.1", Reachable: true}},
	}
	// A run that is on its way out must get no new clients. Start waits for its end.
	if state == provider.Stopped || p.dismissal != nil {
		c.State, c.PID = provider.Stopped, 0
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
	return c, nil
}

// stateLocked asks the kernel about the main process. When that has ended, the
// record keeps its PID for as long as the rest of the group is being stopped.
func (p *program) stateLocked() (provider.State, error) {
	if err := p.loadRecordLocked(); err != nil {
		return "", p.unknownStateLocked(err)
	}
	if p.record.PID == 0 {
		return provider.Stopped, nil
	}
	state, birth, err := kernelState(p.record.PID)
	switch {
	case err != nil:
		return "", p.unknownStateLocked(err)
	case state != provider.Stopped && birth == p.record.Birth:
		return state, nil
	case p.child:
		return provider.Running, nil // until reap has its exit code
	}
	stopping, err := p.isStoppingLocked()
	if err != nil {
		return "", p.unknownStateLocked(err)
	}
	if !stopping {
		p.forgetLocked()
	}
	return provider.Stopped, nil
}

// unknownStateLocked wraps a failure to look at the process, which must never pass for its end.
func (p *program) unknownStateLocked(err error) error {
	return fmt.Errorf("%w: cannot tell whether process %s runs: %w", provider.ErrUnavailable, p.name, err)
}

// unavailableIfShort marks a failure that is the machine's and will pass, so that nobody blames the app.
func unavailableIfShort(err error) error {
	if shortage.Is(err) {
		return fmt.Errorf("%w: %w", provider.ErrUnavailable, err)
	}
	return err
}

func (p *program) start() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch state, err := p.stateLocked(); {
	case err != nil:
		return err
	case p.dropped: // since the caller looked it up
		return fmt.Errorf("%w: %s", provider.ErrNotFound, p.name)
	case state == provider.Paused:
		return fmt.Errorf("process %s is paused", p.name)
	case state == provider.Running:
		return nil
	case p.record.PID != 0:
		return fmt.Errorf("process %s is being stopped", p.name)
	}
	// Better to fail now than to kill an app that has begun to start.
	if err := p.writeRecordLocked(spareSuffix, record{}); err != nil {
		return recordFailure(err)
	}
	p.current = p.declared
	cmd, err := p.spawnLocked()
	if err != nil {
		return unavailableIfShort(err)
	}
	run := record{PID: cmd.Process.Pid, Started: time.Now(), Port: p.record.Port}
	_, run.Birth, err = kernelState(run.PID)
	if err == nil {
		err = p.publishRecordLocked(run)
	}
	if err != nil {
		_ = killGroup(cmd) // it may have ended already
		_ = cmd.Wait()     // its end is our doing, and no run of the app
		return recordFailure(err)
	}
	p.record, p.child, p.exitCode = run, true, 0
	go p.reap(cmd) // owned by the process, which may outlive us
	return nil
}

func (p *program) spawnLocked() (*exec.Cmd, error) {
	output, err := p.openOutputLocked()
	if err != nil {
		return nil, err
	}
	defer output.Close()
	if p.made {
		if p.record.Port, err = p.owner.assignPort(p.name); err != nil {
			return nil, err
		}
	}
	cmd := p.command(context.Background(), expand(p.current.Command, p.variables()))
	cmd.Stdout, cmd.Stderr = output, output
	err = cmd.Start()
	if err != nil && !shortage.Is(err) {
		err = fmt.Errorf("%w; check the service's command and dir", err)
	}
	return cmd, err
}

func (p *program) reap(cmd *exec.Cmd) {
	_ = cmd.Wait() // the exit code says it all
	defer p.owner.announce()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.child, p.exitCode = false, exitCode(cmd.ProcessState)
	if stop := p.record.Stop; stop != nil && (stop.waiters > 0 || time.Now().Before(stop.KillAt)) {
		return // the rest of the group gets its time
	}
	_ = killGroup(cmd) // as in a container, nothing outlives the main process
	p.forgetLocked()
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

// signalLocked signals the group. The caller has made sure, by stateLocked, that it is still ours.
func (p *program) signalLocked(signals ...syscall.Signal) error {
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
