package pool

import (
	"context"
	"fmt"
	"maps"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

const (
	// An engine finishes a creation even if dormouse crashes meanwhile. So each engine
	// is reconciled again soon after the start, and less often from then on.
	firstRecheck = time.Second
	maxRecheck   = 10 * time.Minute
	// EngineRetry is the delay after a reconciliation has failed.
	EngineRetry = 2 * time.Second
)

// engine is a provider that has containers of ours, or is about to.
type engine struct {
	// reconciled is set once the set has every container that the engine had at the start.
	reconciled bool
	// pools contains the ids of the pools that had containers on the engine at the start.
	pools    map[string]bool
	checking bool
	// checkAt is when the next reconciliation is due. It is zero until the first has ended.
	checkAt time.Time
	// successes counts the reconciliations that have succeeded since a creation may last have been cut short. Each doubles the delay before the next.
	successes int
}

func (s *Set) findOrAddEngineLocked(name config.ProviderName) *engine {
	if s.engines[name] == nil {
		s.engines[name] = &engine{pools: map[string]bool{}}
	}
	return s.engines[name]
}

// ExpectContainers notes that an earlier process may have left containers on an engine.
// The given pools are known to have some there, and serve no claim until the engine has been reconciled.
func (s *Set) ExpectContainers(name config.ProviderName, poolIDs ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.findOrAddEngineLocked(name)
	for _, id := range poolIDs {
		e.pools[id] = true
	}
}

// ReconcileEngines tries once to reconcile each engine that is in use. It is called before the first sweep, and the sweeps retry what fails.
func (s *Set) ReconcileEngines(ctx context.Context) {
	s.mu.RLock()
	engines := maps.Clone(s.engines)
	s.mu.RUnlock()
	for name, e := range engines {
		s.reconcileEngine(ctx, name, e)
	}
}

// reconcileEngine reconciles an engine: it has [Options.Reconcile] find the containers there that the set lacks. It schedules the
// next reconciliation, after EngineRetry if this one failed, and otherwise after a delay that doubles up to maxRecheck.
func (s *Set) reconcileEngine(ctx context.Context, name config.ProviderName, e *engine) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	err := fmt.Errorf("the provider %s is not enabled", name)
	if s.Factories[name] != nil {
		err = s.Reconcile(ctx, name, !e.reconciled) // only this goroutine writes reconciled
	}
	s.change(func() {
		e.checking = false
		if err == nil {
			e.reconciled = true
			e.checkAt = time.Now().Add(syncx.Backoff(firstRecheck, maxRecheck, e.successes))
			e.successes++
			return
		}
		if e.checkAt.IsZero() {
			s.Log.Warn("cannot reach the engine of some pools yet; their tenants have to wait", "engine", string(name), "error", err)
		}
		e.checkAt = time.Now().Add(EngineRetry)
	})
}

// CheckReconciled fails while an engine that had containers of the pool at the start has not been
// reconciled, since the pool's tenants may have files in containers that have yet to be found.
func (s *Set) CheckReconciled(poolID string) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.checkReconciledLocked(poolID)
}

func (s *Set) checkReconciledLocked(poolID string) error {
	for name, e := range s.engines {
		if !e.reconciled && e.pools[poolID] {
			return errUnreconciled(name)
		}
	}
	return nil
}

func errUnreconciled(name config.ProviderName) error {
	return fmt.Errorf("%w: %s has not been reached since dormouse started", provider.ErrUnavailable, name)
}

// AwaitUsable returns the pool with that id, or why it cannot serve a claim. A workload that has
// just been loaded may name a new engine, so it first waits until that has responded or failed once.
func (s *Set) AwaitUsable(ctx context.Context, id string) (p *Pool, err error) {
	waitErr := s.waitUntil(ctx, func() bool {
		p, err = s.pools[id], s.checkUsableLocked(id)
		return p == nil || p.deleted || !s.engines[p.Workload().Container.Provider].checkAt.IsZero()
	})
	if waitErr != nil {
		return nil, waitErr
	}
	return p, err
}

// checkUsableLocked returns why a pool cannot serve a claim, or nil if it can.
func (s *Set) checkUsableLocked(id string) error {
	p := s.pools[id]
	if p == nil || p.deleted {
		return fmt.Errorf(`%w: %q has no workload; add a file for it, with "id: %s" if it was renamed, or name another pool`, ErrUnknown, id, id)
	}
	name := p.Workload().Container.Provider
	if s.Factories[name] == nil {
		return fmt.Errorf("%w: the provider %s is not enabled", ErrBroken, name)
	}
	if !s.engines[name].reconciled {
		return errUnreconciled(name)
	}
	return s.checkReconciledLocked(id)
}

// Tracked returns the set's containers by their ids.
func (s *Set) Tracked() map[string]*Container {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return maps.Clone(s.containers)
}

// Recovered returns the container for a row that an earlier process left, and adds its pool if the set lacks
// that. The container is not in the pool until [Container.Track]. Unless the row is warm, claimed or reserved,
// the caller has to retire it first. Its reservation is cut to one affinity TTL from now.
func (s *Set) Recovered(row store.ContainerRecord, engineID string) *Container {
	s.mu.Lock()
	defer s.mu.Unlock()
	name := config.ProviderName(row.Provider)
	c := &Container{
		ID: row.ID, EngineID: engineID, Pool: s.findOrAddPoolLocked(row.Pool), Provider: name, Factory: s.Factories[name], Depth: config.Depth(row.Depth),
		set: s, fingerprint: row.Fingerprint, created: row.Created, reservedUntil: row.ReservedUntil,
		state: map[store.Status]State{store.Warm: Warm, store.Claimed: Claimed, store.Reserved: Reserved}[row.Status],
	}
	// A clock that has been set back must not prolong the reservation by as much.
	if latest := time.Now().Add(c.Pool.Workload().Pool.AffinityTTL); c.reservedUntil.After(latest) {
		c.reservedUntil = latest
	}
	return c
}

// Track adds a recovered container to its pool, and has it inspected. tenant is whose files it has, if anybody's.
func (c *Container) Track(tenant string) {
	c.set.change(func() {
		c.tenant = tenant
		c.trackLocked()
		c.needsInspection = true
	})
}
