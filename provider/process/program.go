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

// program is one command, together with the process that runs it, if there is one.
type program struct {
	provider *Provider
	// fromBlueprint is set if Create made the program, as opposed to the server file declaring it.
	fromBlueprint bool
	labels        map[string]string
	healthcheck   *provider.Healthcheck
	dirs          []string // as NAME_DIR=path

	mu sync.Mutex
	// name changes only for a declared program, and only while the provider's declaring lock is held too.
	name string
	// declared describes the next run, and current the present or last run.
	declared, current config.Process
	// dropped is set while the server file does not declare the program.
	dropped bool
	// backgroundStop is set while the process is being stopped in the background, and closed when that is done.
	backgroundStop chan struct{}
	record         record
	loaded         bool // the record has been read
	child          bool // the process is a child of this one, rather than left by an earlier provider
	exitCode       int
}

func newProgram(owner *Provider, declared config.Process) *program {
	return &program{name: declared.Name, declared: declared, current: declared, provider: owner}
}

// inspect describes the program as a container, and clears the record of a run that it finds to have ended. A
// program that is being stopped in the background is reported as stopped. If it fails, the result still has its ID.
func (p *program) inspect() (provider.Container, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state, err := p.refreshStateLocked()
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
	// A run that is being stopped in the background must get no new clients. Start waits for it to end.
	if state == provider.Stopped || p.backgroundStop != nil {
		c.State, c.PID = provider.Stopped, 0
	}
	if p.fromBlueprint {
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

// refreshStateLocked asks the kernel for the state of the main process. If that has ended, it clears the record of the run, unless
// the rest of the group is still being stopped. A child of this process counts as running until reap has its exit code.
func (p *program) refreshStateLocked() (provider.State, error) {
	if err := p.loadRecordLocked(); err != nil {
		return "", p.unknownStateErrorLocked(err)
	}
	if p.record.PID == 0 {
		return provider.Stopped, nil
	}
	state, birth, err := kernelState(p.record.PID)
	switch {
	case err != nil:
		return "", p.unknownStateErrorLocked(err)
	case state != provider.Stopped && birth == p.record.Birth:
		return state, nil
	case p.child:
		return provider.Running, nil // until reap has its exit code
	}
	stopping, err := p.isStoppingLocked()
	if err != nil {
		return "", p.unknownStateErrorLocked(err)
	}
	if !stopping {
		p.clearRecordLocked()
	}
	return provider.Stopped, nil
}

// unknownStateErrorLocked wraps a failure to read the process's state as
// [provider.ErrUnavailable]. Such a failure must never be mistaken for the end of the process.
func (p *program) unknownStateErrorLocked(err error) error {
	return fmt.Errorf("%w: cannot tell whether process %s runs: %w", provider.ErrUnavailable, p.name, err)
}

// unavailableIfShortage wraps err as [provider.ErrUnavailable] if the machine has
// run out of a resource for now, so that the app is not blamed.
func unavailableIfShortage(err error) error {
	if shortage.Is(err) {
		return fmt.Errorf("%w: %w", provider.ErrUnavailable, err)
	}
	return err
}

// start spawns the process and writes its record to disk, unless it is running already. It fails if the
// program is dropped, paused or being stopped. If the record cannot be written, it kills the new process.
func (p *program) start() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch state, err := p.refreshStateLocked(); {
	case err != nil:
		return err
	case p.dropped: // it was dropped after the caller looked it up
		return fmt.Errorf("%w: %s", provider.ErrNotFound, p.name)
	case state == provider.Paused:
		return fmt.Errorf("process %s is paused", p.name)
	case state == provider.Running:
		return nil
	case p.record.PID != 0:
		return fmt.Errorf("process %s is being stopped", p.name)
	}
	// Check that the record can be written, since failing now is better than killing an app that has begun to start.
	if err := p.writeRecordLocked(spareSuffix, record{}); err != nil {
		return recordFailure(err)
	}
	p.current = p.declared
	cmd, err := p.spawnLocked()
	if err != nil {
		return unavailableIfShortage(err)
	}
	run := record{PID: cmd.Process.Pid, Started: time.Now(), Port: p.record.Port}
	_, run.Birth, err = kernelState(run.PID)
	if err == nil {
		err = p.publishRecordLocked(run)
	}
	if err != nil {
		_ = killGroup(cmd) // it may have ended already
		_ = cmd.Wait()     // this exit is dormouse's doing, so its code is not kept
		return recordFailure(err)
	}
	p.record = run
	p.child, p.exitCode = true, 0
	go p.reap(cmd) // this goroutine lasts as long as the process, which may outlive the provider
	return nil
}

// spawnLocked starts the program's command with its output going to the log. A created program first gets a port.
func (p *program) spawnLocked() (*exec.Cmd, error) {
	output, err := p.openOutputLocked()
	if err != nil {
		return nil, err
	}
	defer output.Close()
	if p.fromBlueprint {
		if p.record.Port, err = p.provider.assignPort(p.name); err != nil {
			return nil, err
		}
	}
	cmd := p.commandLocked(context.Background(), expandVariables(p.current.Command, p.variablesLocked()))
	cmd.Stdout, cmd.Stderr = output, output
	err = cmd.Start()
	if err != nil && !shortage.Is(err) {
		err = fmt.Errorf("%w; check the service's command and dir", err)
	}
	return cmd, err
}

// reap waits for the main process to exit, and stores its exit code. It then kills the rest of the
// process group and clears the run's record, unless a stop is still giving the group its grace period.
func (p *program) reap(cmd *exec.Cmd) {
	_ = cmd.Wait() // the exit code is all that matters
	defer p.provider.notifyWatchCalls()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.child, p.exitCode = false, exitCode(cmd.ProcessState)
	if stop := p.record.Stop; stop != nil && (stop.waiters > 0 || time.Now().Before(stop.KillAt)) {
		return // the rest of the group gets its grace period
	}
	_ = killGroup(cmd) // as in a container, nothing outlives the main process
	p.clearRecordLocked()
}

// commandLocked returns a command for argv, with the program's working directory and environment, in a session of its own. The
// command inherits dormouse's variables, except those that begin with DORMOUSE_. Its whole process group is killed if ctx ends.
func (p *program) commandLocked(ctx context.Context, argv []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir = p.current.Dir
	// The DORMOUSE_ variables are not passed on, since they contain the admin token.
	inherited := slices.DeleteFunc(cmd.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "DORMOUSE_") })
	cmd.Env = slices.Concat(inherited, p.current.Environment, p.variablesLocked())
	// A new process group is not enough: when dormouse exits, the kernel sends SIGHUP
	// to any suspended group that is left in its session.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return killGroup(cmd) }
	return cmd
}

// variablesLocked returns the NAME=value pairs that tell the app its port and, if it was created, its directories.
func (p *program) variablesLocked() []string {
	switch {
	case p.fromBlueprint:
		return append([]string{fmt.Sprint("PORT=", p.record.Port)}, p.dirs...)
	case len(p.current.Routes) > 0:
		return []string{fmt.Sprint("PORT=", p.current.Routes[0].Port)}
	}
	return nil
}

// expandVariables returns argv with $NAME and ${NAME} replaced, for the given
// NAME=value pairs only. A command then needs no shell to use them.
func expandVariables(argv, pairs []string) []string {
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

// signalLocked sends signals to the process group. The caller must have checked
// with refreshStateLocked that the group is still the program's.
func (p *program) signalLocked(signals ...syscall.Signal) error {
	for _, signal := range signals {
		if err := syscall.Kill(-p.record.PID, signal); err != nil && !errors.Is(err, syscall.ESRCH) {
			return fmt.Errorf("signal process %s: %w", p.name, err)
		}
	}
	return nil
}

// killGroup sends SIGKILL to the process group that cmd leads.
func killGroup(cmd *exec.Cmd) error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }

// exitCode returns the exit code of a process. Death by a signal is 128 plus its number, as in shells and Docker.
func exitCode(state *os.ProcessState) int {
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal())
	}
	return state.ExitCode()
}
