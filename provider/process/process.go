// Package process is the provider for local commands. Each runs in a session
// and process group of its own, which signals reach as a whole, and outlives
// dormouse as a container would.
package process

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

// firstPausePatience is how long a group gets to stop before it is let go and stopped again.
const firstPausePatience = 50 * time.Millisecond

// Provider runs commands, whose names are their ids.
type Provider struct {
	dir string
	log atomic.Pointer[slog.Logger]

	declaring sync.Mutex // held throughout Declare, and taken before any other
	stopping  sync.WaitGroup

	mu       sync.Mutex // may be taken under a program's
	programs map[string]*program
	leaving  map[string]*program // no longer declared, and not yet stopped
	ports    map[string]uint16   // of made processes, by name
	watchers map[chan struct{}]struct{}
	// formerNames serves calls that crossed the last renaming.
	formerNames map[string]*program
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

// SetLogger names the log for what no call returns: a kill in the background, or output that is discarded.
func (p *Provider) SetLogger(log *slog.Logger) { p.log.Store(log) }

func (p *Provider) logger() *slog.Logger {
	return cmp.Or(p.log.Load(), slog.New(slog.DiscardHandler))
}

func (p *Provider) program(id string) (*program, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if prog := cmp.Or(p.programs[id], p.formerNames[id]); prog != nil {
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
		c, err := prog.inspect()
		if err != nil {
			return nil, err
		}
		containers = append(containers, c)
	}
	return containers, nil
}

// Inspect implements [provider.Runtime].
func (p *Provider) Inspect(_ context.Context, id string) (provider.Container, error) {
	prog, err := p.program(id)
	if err != nil {
		return provider.Container{}, err
	}
	return prog.inspect()
}

// Start implements [provider.Runtime].
func (p *Provider) Start(ctx context.Context, id string) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	if err := p.awaitDismissals(ctx, prog); err != nil {
		return err
	}
	if err := prog.awaitRestOfGroup(ctx); err != nil {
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

// Stop implements [provider.Runtime]. The whole group gets the grace.
func (p *Provider) Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	_, err = prog.stop(ctx, signal, grace)
	return err
}

// drive sends a signal, and waits until it has brought about the wanted state.
func (p *program) drive(ctx context.Context, want provider.State, signal syscall.Signal) error {
	defer p.owner.announce()
	signalled := false
	return poll(ctx, func() (bool, error) {
		p.mu.Lock()
		defer p.mu.Unlock()
		state, err := p.stateLocked()
		switch {
		case err != nil:
			return false, err
		case state == provider.Stopped:
			return false, fmt.Errorf("process %s is not running", p.name)
		case !signalled:
			signalled = true
			return false, p.signalLocked(signal)
		case state != want || want != provider.Paused:
			return state == want, nil
		}
		still, err := groupIsStill(p.record.PID)
		if err != nil {
			return false, p.unknownStateLocked(err)
		}
		return still, nil
	})
}

// poll calls done, at growing intervals, until it reports true or fails, or ctx ends.
func poll(ctx context.Context, done func() (bool, error)) error {
	for pause := 25 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		if finished, err := done(); finished || err != nil {
			return err
		}
		if err := syncx.Sleep(ctx, pause); err != nil {
			return err
		}
	}
}
