package tenant

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

const (
	// execStartTime is how long a command is taken to need to begin. An engine
	// refuses a command that has not begun when its container is frozen.
	execStartTime = 2 * time.Second
	// allExecs is the weight of a claim's execStarts that keeps every command from beginning.
	allExecs = math.MaxInt32
)

// app is the [state.App] for the program that runs on a tenant's files in one container.
//
// The state manager calls it while holding its own lock for the tenant, which the
// holder of the tenant's lock may be waiting for. So no method of app takes the tenant's lock.
type app struct {
	slots *slotTable
	key   store.Key
	// blocked is set while the holder of the tenant's lock also holds freezeLock. Only that holder uses it.
	blocked bool

	// freezeLock is held during a freeze, and while the app is being started, released or stopped. It guards the fields below.
	freezeLock syncx.Semaphore
	// stopped is set while the app cannot write: it has yet to start, is reserved and asleep, or has been stopped for good.
	stopped bool
	// claim is the claim that started the app. It stays set after that claim has ended, until the container is stopped.
	claim *claim
}

// newApp returns the app for a container that the slot is about to get. stopped says that nothing runs in the container.
func (s *slot) newApp(stopped bool) *app {
	return &app{slots: s.slots, key: s.key, freezeLock: syncx.NewSemaphore(1), stopped: stopped}
}

// blockFreezes waits until no freeze is under way, and makes further freezes wait. It can be repeated. The caller
// holds the tenant's lock, and must call allowFreezes before anything that waits for the state manager.
func (a *app) blockFreezes(ctx context.Context) (err error) {
	if !a.blocked {
		err = a.freezeLock.Acquire(ctx)
		a.blocked = err == nil
	}
	return err
}

// allowFreezes undoes all calls of blockFreezes. It can be repeated.
func (a *app) allowFreezes() {
	if a.blocked {
		a.blocked = false
		a.freezeLock.Release()
	}
}

// Freeze runs still while the app can write nothing, and returns how long the app was paused for that. The app is
// not started, released or stopped meanwhile. It fails for a container that may be running, but has no claim to pause it through.
func (a *app) Freeze(ctx context.Context, still func() error) (time.Duration, error) {
	if err := a.freezeLock.Acquire(ctx); err != nil {
		return 0, err
	}
	defer a.freezeLock.Release()
	switch {
	case a.stopped:
		return 0, still()
	case a.claim == nil:
		return 0, errors.New("its container has yet to be stopped")
	}
	return a.claim.freeze(ctx, still)
}

// Stable reports whether the tenant has an active claim whose app has run for [pool.StableAfter], and is not failing or lost.
func (a *app) Stable() bool {
	c := a.slots.claimOf(a.key)
	return c != nil && c.wasStable.Load() && c.outcome() == state.Ended
}

// Touch counts as a use of the tenant's files, which restarts the claim's idle clocks. It does nothing unless
// the tenant has a claim that accepts uses.
func (a *app) Touch() {
	if c := a.slots.claimOf(a.key); c != nil {
		if _, _, err := c.beginUse(fileAccess); err == nil {
			c.endUse(fileAccess, true)
		}
	}
}

// freeze pauses the claim's container if it is awake, runs still, resumes it, and returns how long it was paused. No
// command begins meanwhile, and a marker file lets the next process resume the container after a crash.
func (c *claim) freeze(ctx context.Context, still func() error) (time.Duration, error) {
	if err := c.execStarts.Acquire(ctx, allExecs); err != nil {
		return 0, err
	}
	defer c.execStarts.Release(allExecs)
	c.freezes.Add(1)
	defer c.freezes.Add(1)
	marker := frozenMarker(c.env.State.Local, c.container.ID)
	_ = os.WriteFile(marker, nil, 0o600) // without it, a crash leaves the app paused until its next request
	defer os.Remove(marker)
	return c.service.Freeze(ctx, still)
}

// frozenMarker returns the path of the file that exists while a container is frozen.
func frozenMarker(local state.Local, id string) string {
	return filepath.Join(local.ContainerDir(id), "frozen")
}

// exec runs a command in the claim's container, which it does not wake. It waits for a freeze to end, and delays
// the next one until the command has ended or execStartTime has passed.
func (c *claim) exec(ctx context.Context, argv []string) (provider.ExecResult, error) {
	if err := c.execStarts.Acquire(ctx, 1); err != nil {
		return provider.ExecResult{}, err
	}
	begun := sync.OnceFunc(func() { c.execStarts.Release(1) })
	defer begun()
	defer time.AfterFunc(execStartTime, begun).Stop()
	return c.container.Factory.Exec(ctx, c.container.EngineID, argv)
}
