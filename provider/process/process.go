// Package process is the provider for local commands. Each runs in a session
// and process group of its own, which signals reach as a whole, and outlives
// dormouse as a container would.
package process

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"dormouse/config"
	"dormouse/internal/ctxsync"
	"dormouse/provider"
)

// firstPausePatience is how long a group gets to stop before it is let go and stopped again.
const firstPausePatience = 50 * time.Millisecond

// Provider runs commands, whose names are their ids.
type Provider struct {
	dir string

	declaring sync.Mutex // held throughout Declare, and taken before any other
	stopping  sync.WaitGroup

	mu       sync.Mutex // may be taken under a program's
	programs map[string]*program
	leaving  map[string]*program // no longer declared, and not yet stopped
	ports    map[string]uint16   // of made processes, by name
	watchers map[chan struct{}]struct{}
}

// New prepares to run the declared processes, and picks up those that an earlier
// provider made or left running. It keeps their records and their output in dir.
func New(dir string, declared []config.Process) (*Provider, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the directory for processes: %w", err)
	}
	p := &Provider{
		dir: dir, programs: map[string]*program{}, leaving: map[string]*program{},
		ports: map[string]uint16{}, watchers: map[chan struct{}]struct{}{},
	}
	p.Declare(declared)
	return p, p.loadMade()
}

func (p *Provider) program(id string) (*program, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if prog, ok := p.programs[id]; ok {
		return prog, nil
	}
	return nil, fmt.Errorf("%w: %s", provider.ErrNotFound, id)
}

func (p *Provider) all() []*program {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Values(p.programs))
}

// List implements [provider.Provider].
func (p *Provider) List(context.Context) ([]provider.Container, error) {
	var containers []provider.Container
	for _, prog := range p.all() {
		containers = append(containers, prog.inspect())
	}
	return containers, nil
}

// Inspect implements [provider.Runtime].
func (p *Provider) Inspect(_ context.Context, id string) (provider.Container, error) {
	prog, err := p.program(id)
	if err != nil {
		return provider.Container{}, err
	}
	return prog.inspect(), nil
}

// Start implements [provider.Runtime].
func (p *Provider) Start(ctx context.Context, id string) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	if err := prog.awaitDismissal(ctx); err != nil {
		return err
	}
	defer p.announce()
	return prog.start()
}

// Pause implements [provider.Runtime], with SIGSTOP. It returns once no thread
// of the group can write any more, which a snapshot relies on.
func (p *Provider) Pause(ctx context.Context, id string) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	for patience := firstPausePatience; ; patience *= 2 {
		attempt, cancel := context.WithTimeout(ctx, patience)
		err := prog.drive(attempt, provider.Paused, syscall.SIGSTOP)
		if cancel(); !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return err
		}
		// A thread in vfork cannot stop before its child has run on, and that has stopped.
		if err := prog.drive(ctx, provider.Running, syscall.SIGCONT); err != nil {
			return err
		}
		time.Sleep(patience / 10)
	}
}

// Resume implements [provider.Runtime].
func (p *Provider) Resume(ctx context.Context, id string) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	return prog.drive(ctx, provider.Running, syscall.SIGCONT)
}

// Stop implements [provider.Runtime].
func (p *Provider) Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	return prog.stop(ctx, signal, grace)
}

func (p *program) stop(ctx context.Context, signal config.Signal, grace time.Duration) error {
	number := syscall.SIGTERM
	if signal != "" {
		if number = unix.SignalNum(string(signal)); number == 0 {
			return fmt.Errorf("%s cannot be sent to a process here; choose another stop_signal", signal)
		}
	}
	polite, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	// A paused process has to run again to take the signal.
	err := p.drive(polite, provider.Stopped, number, syscall.SIGCONT)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = p.drive(ctx, provider.Stopped, syscall.SIGKILL)
	}
	return err
}

// drive sends signals, and waits until they have brought about the wanted state.
func (p *program) drive(ctx context.Context, want provider.State, signals ...syscall.Signal) error {
	defer p.owner.announce()
	if err := p.signal(signals); err != nil {
		return err
	}
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		switch now := p.inspect(); {
		case now.State == want && (want != provider.Paused || groupIsStill(now.PID)):
			return nil
		case now.State == provider.Stopped:
			return fmt.Errorf("process %s is not running", p.name)
		}
		if err := ctxsync.Pause(ctx, pause); err != nil {
			return err
		}
	}
}
