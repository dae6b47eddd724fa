package watcher

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"dormouse/internal/syncx"
	"dormouse/provider"
)

const (
	// engineTimeout bounds a call to the engine that has no reason to be slow.
	engineTimeout = 30 * time.Second
	// engineRetryTimeout is how long a wake keeps trying an engine that is unavailable.
	engineRetryTimeout = 10 * time.Second
	engineRetryDelay   = 250 * time.Millisecond
)

// engineClient calls the engine about one service's container. It does not need the service's lock.
type engineClient struct {
	runtime provider.Runtime
	ctx     context.Context // ends when the watcher closes
	id      atomic.Pointer[string]
	// lock is the engine lock. It is held from a call to the engine until the result
	// has been applied, so that an old result never overwrites a newer one.
	lock syncx.Semaphore
	// inspectedOnStream is the event stream that was open when the container was last inspected, or 0.
	inspectedOnStream atomic.Uint64
}

func (e *engineClient) containerID() string { return *e.id.Load() }

// withLock runs f while it holds the engine lock. If ctx ends before it has the lock, it returns the cause.
func (e *engineClient) withLock(ctx context.Context, f func() error) error {
	if err := e.lock.Acquire(ctx); err != nil {
		return err
	}
	defer e.lock.Release()
	return f()
}

// inspect asks the engine for the container's current state, and waits at most engineTimeout.
func (e *engineClient) inspect() (provider.Container, error) {
	ctx, cancel := context.WithTimeout(e.ctx, engineTimeout)
	defer cancel()
	return e.runtime.Inspect(ctx, e.containerID())
}

// inspectWithRetry inspects the container, and tries again until deadline while the
// engine is unavailable. It returns [ErrGone] if the container does not exist.
func (e *engineClient) inspectWithRetry(ctx context.Context, deadline time.Time) (provider.Container, error) {
	for {
		c, err := e.runtime.Inspect(ctx, e.containerID())
		if errors.Is(err, provider.ErrNotFound) {
			return c, ErrGone
		}
		if !errors.Is(err, provider.ErrUnavailable) || time.Now().After(deadline) || syncx.Sleep(ctx, engineRetryDelay) != nil {
			return c, err
		}
	}
}

// callToCompletion calls change with the container's ID, and with a context that only engineTimeout ends. It
// is for a change that must not be cut short, even when the watcher closes.
func (e *engineClient) callToCompletion(change func(context.Context, string) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(e.ctx), engineTimeout)
	defer cancel()
	return change(ctx, e.containerID())
}

func (e *engineClient) canMeasureCPUAndMemory() bool {
	_, ok := e.runtime.(provider.Meter)
	return ok
}

// usage returns the container's use of CPU and memory. The engine must be able to measure it.
func (e *engineClient) usage(ctx context.Context) (provider.Usage, error) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	return e.runtime.(provider.Meter).Usage(ctx, e.containerID())
}

// eventStream returns the number of the engine's open event stream. It returns 0 if
// no stream is open, or if the engine never gives a container's address to another.
func (e *engineClient) eventStream() uint64 {
	if lender, ok := e.runtime.(provider.Lender); ok {
		return lender.Stream()
	}
	return 0
}

// runHealthcheck runs the container's health check now, where the engine would wait for its
// interval, and returns nil if it passes. If exec is forbidden, it uses the engine's last result.
func (e *engineClient) runHealthcheck(ctx context.Context, healthcheck *provider.Healthcheck) error {
	ctx, cancel := context.WithTimeout(ctx, healthcheck.Timeout)
	defer cancel()
	result, err := e.runtime.Exec(ctx, e.containerID(), healthcheck.Command)
	switch {
	case errors.Is(err, provider.ErrRefused): // a socket proxy may forbid exec
		if c, err := e.runtime.Inspect(ctx, e.containerID()); err != nil || !c.Healthy {
			return errors.New("the engine does not call it healthy yet")
		}
	case err != nil:
		return fmt.Errorf("its health check cannot run: %w", err)
	case result.ExitCode != 0:
		// The output is left out: health checks often carry a password, and usage errors repeat it.
		return fmt.Errorf("its health check exits with code %d", result.ExitCode)
	}
	return nil
}
