// Package process is the provider for local commands. Each command runs in a session and process group of its own,
// so that signals reach all of its processes. Like a container, it keeps running when dormouse exits.
//
// The lock order is Provider.declaring, then program.mu, then Provider.mu. The first two are held across file
// access, and program.mu also while a process is spawned or signalled, but not during a grace period.
// Provider.mu is held across I/O only to probe for a free port, and to rename a program's files.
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
	"dormouse/provider/internal/poll"
)

// firstPauseTimeout is how long Pause first waits for a group to be suspended,
// before it resumes the group and tries again.
const firstPauseTimeout = 50 * time.Millisecond

// Provider is a [provider.Factory] that runs local commands. The id of a process is its name.
type Provider struct {
	dir string
	log atomic.Pointer[slog.Logger]

	// The provider's methods that end in Locked need declaring, unless their comment names other locks.
	declaring sync.Mutex   // held throughout Declare
	stopping  *syncx.Group // runs the background stops; guarded by declaring

	mu       sync.Mutex
	programs map[string]*program
	leaving  map[string]*program // the programs that are being stopped in the background
	ports    map[string]uint16   // the port assigned to each created process, by name
	changed  chan struct{}       // closed and replaced to notify the running Watch calls
	// formerNames has the programs that the last Redeclare renamed, by their old names, for calls that were under way.
	formerNames map[string]*program
}

// New returns a provider for the declared processes. It keeps their records and logs in dir,
// where it also finds the processes that an earlier provider created or left running.
func New(dir string, declared []config.Process) (*Provider, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the directory for processes: %w", err)
	}
	p := &Provider{
		dir: dir, programs: map[string]*program{}, leaving: map[string]*program{},
		ports: map[string]uint16{}, changed: make(chan struct{}), stopping: syncx.NewGroup(context.Background()),
	}
	p.Declare(declared)
	return p, p.loadBlueprints()
}

// SetLogger sets the log for problems that no call can return, such as a kill in the background or discarded output.
func (p *Provider) SetLogger(log *slog.Logger) { p.log.Store(log) }

// logger returns the log that SetLogger set, or one that discards everything.
func (p *Provider) logger() *slog.Logger {
	return cmp.Or(p.log.Load(), slog.New(slog.DiscardHandler))
}

// program returns the program with the given name or former name, or [provider.ErrNotFound].
func (p *Provider) program(id string) (*program, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if prog := cmp.Or(p.programs[id], p.formerNames[id]); prog != nil {
		return prog, nil
	}
	return nil, fmt.Errorf("%w: %s", provider.ErrNotFound, id)
}

// allPrograms returns the declared and created programs, without those that have been dropped, in no particular order.
func (p *Provider) allPrograms() []*program {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Values(p.programs))
}

// List implements [provider.Provider].
func (p *Provider) List(context.Context) ([]provider.Container, error) {
	containers, err := p.inspectAll(nil)
	if err != nil {
		return nil, err
	}
	return slices.Collect(maps.Values(containers)), nil
}

// Inspect implements [provider.Runtime].
func (p *Provider) Inspect(_ context.Context, id string) (provider.Container, error) {
	prog, err := p.program(id)
	if err != nil {
		return provider.Container{}, err
	}
	return prog.inspect()
}

// Start implements [provider.Runtime]. It first waits for any stop of an earlier run that is still in
// progress, and for the background stop of any other process that uses one of its ports.
func (p *Provider) Start(ctx context.Context, id string) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	if err := p.awaitBackgroundStops(ctx, prog); err != nil {
		return err
	}
	if err := prog.awaitRestOfGroup(ctx); err != nil {
		return err
	}
	defer p.notifyWatchCalls()
	return prog.start()
}

// Pause implements [provider.Runtime], with SIGSTOP. It returns only once no thread
// of the process group can write any more, which snapshots rely on.
func (p *Provider) Pause(ctx context.Context, id string) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	for timeout := firstPauseTimeout; ; timeout *= 2 {
		attempt, cancel := context.WithTimeout(ctx, timeout)
		err := prog.signalAndAwait(attempt, provider.Paused, syscall.SIGSTOP)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return err
		}
		// A thread in vfork cannot be suspended until its child execs or exits, and the
		// child is suspended. Let both run briefly.
		if err := prog.signalAndAwait(ctx, provider.Running, syscall.SIGCONT); err != nil {
			return err
		}
		time.Sleep(timeout / 10)
	}
}

// Resume implements [provider.Runtime], with SIGCONT.
func (p *Provider) Resume(ctx context.Context, id string) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	return prog.signalAndAwait(ctx, provider.Running, syscall.SIGCONT)
}

// Stop implements [provider.Runtime]. The signal and the grace period apply to the whole process group.
func (p *Provider) Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	prog, err := p.program(id)
	if err != nil {
		return err
	}
	_, err = prog.stop(ctx, signal, grace)
	return err
}

// signalAndAwait sends a signal to the process group, and waits until the group is in the wanted
// state. For Paused, every thread has to be suspended. It fails if the process is not running or ends
// meanwhile. It always notifies the running Watch calls.
func (p *program) signalAndAwait(ctx context.Context, want provider.State, signal syscall.Signal) error {
	defer p.provider.notifyWatchCalls()
	signalled := false
	return poll.Until(ctx, pollDelay, func() (bool, error) {
		p.mu.Lock()
		defer p.mu.Unlock()
		state, err := p.refreshStateLocked()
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
		frozen, err := groupIsFrozen(p.record.PID)
		if err != nil {
			return false, p.unknownStateErrorLocked(err)
		}
		return frozen, nil
	})
}

// pollDelay is the [poll.Delay] while a signal takes effect, which usually takes only microseconds.
func pollDelay(retry int, _ time.Duration) time.Duration {
	return syncx.Backoff(25*time.Microsecond, 20*time.Millisecond, retry)
}

var _ provider.Meter = (*Provider)(nil)

// Usage implements [provider.Meter]. It sums over the whole process group, and returns zero for a stopped process.
func (p *Provider) Usage(ctx context.Context, id string) (provider.Usage, error) {
	c, err := p.Inspect(ctx, id)
	if err != nil || c.PID == 0 { // 0 is the group of the kernel's own threads
		return provider.Usage{}, err
	}
	usage, err := groupUsage(ctx, c.PID)
	if err != nil {
		return usage, fmt.Errorf("measure process %s: %w", id, err)
	}
	return usage, nil
}
