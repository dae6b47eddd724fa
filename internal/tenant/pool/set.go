// Package pool keeps containers ready for tenants. It sizes each workload's
// pool, and creates, inspects and removes the containers. Package tenant decides
// when a tenant takes a container and when it gives the container up.
//
// One lock, that of the [Set], guards all pools and containers. It is never held
// during a call to the database, an engine or package tenant, and a request to a
// tenant that is awake does not need it.
package pool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/provider"
	"dormouse/watcher"
)

const (
	// SweepInterval is the longest time between two calls of [Set.Sweep], and so
	// how late a limit, a timeout or a retry may be acted on.
	SweepInterval = 200 * time.Millisecond
	// StableAfter is how long a container has to last for its death not to count as one of a series.
	StableAfter = time.Minute
	// engineTimeout bounds a call to an engine that has no reason to be slow.
	engineTimeout = time.Minute
)

// The reasons for which a pool cannot provide a container.
var (
	ErrUnknown = errors.New("no such pool")
	ErrFull    = errors.New("every container of the pool is claimed; try again later, or raise pool.max_size")
	ErrBroken  = errors.New("the pool cannot make containers")
)

// Options are the dependencies of a [Set].
type Options struct {
	Store     *store.Store
	Local     state.Local
	Watcher   *watcher.Watcher
	Factories map[config.ProviderName]provider.Factory
	// Launcher installs the launcher when it is first needed. It leaves the gate's Dir empty.
	Launcher func() (provider.Gate, error)
	// AtGate, if set, reports whether a launcher is waiting at the gate in a directory.
	AtGate func(dir string) bool
	// Installation distinguishes our containers from those of another dormouse.
	Installation string
	// Reconcile finds the containers of an engine that the set does not have yet, and adds each by [Container.Track].
	// first is true until a call for that engine has succeeded.
	Reconcile func(ctx context.Context, engine config.ProviderName, first bool) error
	// Background owns the set's goroutines, which end when the caller closes the group.
	Background *syncx.Group
	Log        *slog.Logger
}

// Set is all the pools of this node, with the engines that their containers run on.
type Set struct {
	Options
	ctx context.Context
	// sweepRequests has a value while a change is waiting for the next sweep.
	sweepRequests chan struct{}

	// mu guards the fields below, and those of pools, containers and engines unless they say otherwise.
	mu         sync.RWMutex
	pools      map[string]*Pool
	engines    map[config.ProviderName]*engine
	containers map[string]*Container
	byEngineID map[string]*Container
	// changed is closed, and replaced, when a container or a pool changes.
	changed chan struct{}
	// draining refuses new claims, and creates no more containers.
	draining bool
	// leaving keeps no container warm, since new claims go to other nodes.
	leaving bool
}

// NewSet returns a set without pools. Its caller has to call [Set.Sweep] regularly.
func NewSet(options Options) *Set {
	return &Set{
		Options: options, ctx: options.Background.Context(), sweepRequests: make(chan struct{}, 1), changed: make(chan struct{}),
		pools: map[string]*Pool{}, engines: map[config.ProviderName]*engine{},
		containers: map[string]*Container{}, byEngineID: map[string]*Container{},
	}
}

// change runs f under the lock, then notifies all who wait for a change and requests a sweep.
func (s *Set) change(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	close(s.changed)
	s.changed = make(chan struct{})
	s.RequestSweep()
}

// Changed returns a channel that is closed at the next change of a container or a pool.
func (s *Set) Changed() <-chan struct{} {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.changed
}

// waitUntil waits until done returns true. It calls done under the read lock, at once and after each change.
func (s *Set) waitUntil(ctx context.Context, done func() bool) error {
	for {
		s.mu.RLock()
		finished, changed := done(), s.changed
		s.mu.RUnlock()
		if finished {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		case <-s.ctx.Done():
			return state.ErrClosed
		}
	}
}

// RequestSweep asks for a sweep without waiting for the interval. It does not block.
func (s *Set) RequestSweep() {
	select {
	case s.sweepRequests <- struct{}{}:
	default:
	}
}

// SweepRequests returns the channel on which the calls of [Set.RequestSweep] arrive.
func (s *Set) SweepRequests() <-chan struct{} { return s.sweepRequests }

// Sweep starts the work that is due, and waits for none of it: it reconciles
// engines, resizes pools, and removes and inspects containers. It reports whether
// the set has any pool or engine, and so needs another sweep after the interval.
func (s *Set) Sweep() (inUse bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, e := range s.engines {
		if !e.checking && !time.Now().Before(e.checkAt) {
			e.checking = true
			s.Background.Go(func() { s.reconcileEngine(s.ctx, name, e) })
		}
	}
	for _, p := range s.pools {
		p.resizeLocked()
	}
	for _, c := range s.containers {
		switch status := c.state.Status(); {
		case c.busy || status == store.Creating:
		case status == store.Retiring:
			if c.tenant == "" && c.removal.Due() {
				c.busy = true
				s.Background.Go(c.remove)
			}
		case c.needsInspection:
			c.needsInspection = false
			c.busy = true
			s.Background.Go(func() { c.checkIfLost(status == store.Warm) })
		}
	}
	return len(s.pools)+len(s.engines) > 0
}

// SetWorkloads replaces the workloads. The sweeps that follow resize their
// pools, and drain each pool whose workload is not among them.
func (s *Set) SetWorkloads(workloads []*config.Workload) {
	s.change(func() {
		for _, p := range s.pools {
			p.deleted = true
		}
		for _, w := range workloads {
			s.findOrAddPoolLocked(w.ID).setWorkloadLocked(w)
			s.findOrAddEngineLocked(w.Container.Provider)
		}
	})
}

// Get returns the pool with that id. It returns nil if there is no such pool, or its workload has been deleted.
func (s *Set) Get(id string) *Pool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if p := s.pools[id]; p != nil && !p.deleted {
		return p
	}
	return nil
}

// SnapshotsOnRelease reports whether a pool's tenants get a snapshot when their claims end.
// A pool that is being drained goes by the last workload that it had.
func (s *Set) SnapshotsOnRelease(id string) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	p := s.pools[id]
	return p != nil && p.Workload().Sync.OnRelease
}

// IDs returns the ids of all pools, including those that are being drained.
func (s *Set) IDs() []string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Keys(s.pools))
}

// SetLeaving says whether this node is leaving its cluster, in which case the pools keep no container warm.
func (s *Set) SetLeaving(leaving bool) { s.change(func() { s.leaving = leaving }) }

// BeginDrain makes every pool refuse claims and retire its warm containers, for good.
func (s *Set) BeginDrain() { s.change(func() { s.draining = true }) }

// AwaitDrained waits until each container that has no tenant's files has been removed, or its removal has failed.
func (s *Set) AwaitDrained(ctx context.Context) error {
	return s.waitUntil(ctx, func() bool {
		for _, c := range s.containers {
			if c.removal.Err == nil && c.tenant == "" {
				return false
			}
		}
		return true
	})
}

// DrainFailures returns an error that names each container that could not be
// removed, and each engine that has containers of ours and has not been reached.
func (s *Set) DrainFailures() (err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, c := range s.containers {
		if c.removal.Err != nil {
			err = errors.Join(err, fmt.Errorf("remove %s: %w", c.ID, c.removal.Err))
		}
	}
	for name, e := range s.engines {
		if !e.reconciled && len(e.pools) > 0 {
			err = errors.Join(err, errUnreconciled(name))
		}
	}
	return err
}
