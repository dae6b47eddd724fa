package tenant

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/watcher"
)

const (
	// fullWait is how long a claim waits for a place in a full pool.
	fullWait = 3 * time.Second
	// refillPause keeps a refill from competing with the claim that caused it.
	refillPause = 500 * time.Millisecond
	// crowdedPause spaces out the attempts at a place in a cluster's full pool, unless a claim waits.
	crowdedPause = 5 * time.Second
	// maxCreating bounds the containers of one pool that are being made at once.
	maxCreating = 4
	// Tenants that a first request creates: so many a second, after a burst.
	newTenantRate, newTenantBurst = 1, 10
)

// pool is a workload's containers.
type pool struct {
	id string
	// workload is the last one that the pool had. It can be read without the lock.
	workload    atomic.Pointer[config.Workload]
	fingerprint string
	// deleted is set when the workload is gone, and the pool is being drained.
	deleted    bool
	containers map[*container]struct{}
	waiters    []*seat // claims that wait for a warm container, in the order they came
	refillAt   time.Time
	creation   backoff
	// crowdedAt is when the other nodes' containers last left no place for one of ours.
	crowdedAt time.Time
	noGate    bool // the launcher has been found not to run
	// deaths counts the generations of warm containers that have died since the last claim.
	deaths    int
	lastDeath time.Time

	newTenants                  *rate.Limiter
	idleResets, idleExpirations atomic.Int64
	// idleClockStart, if set, is when a reload last brought the release of idle claims forward.
	idleClockStart atomic.Pointer[time.Time]
}

// SetWorkloads replaces the workloads. The pools follow in the background.
func (m *Manager) SetWorkloads(workloads []*config.Workload) {
	routed := slices.DeleteFunc(slices.Clone(workloads), func(w *config.Workload) bool { return w.Route == nil })
	m.State.SetWorkloads(workloads)
	m.change(func() {
		for _, p := range m.pools {
			p.deleted = true
		}
		for _, w := range workloads {
			p := m.pool(w.ID)
			if p.fingerprint != "" { // it has had a workload before
				p.noteIdleTimeout(w.Pool.IdleTimeout)
			}
			if version := fingerprint(w.Container); version != p.fingerprint {
				p.fingerprint, p.creation, p.deaths, p.noGate = version, backoff{}, 0, false
			}
			p.deleted = false
			p.workload.Store(w)
			m.useEngine(w.Container.Provider)
		}
		m.routed.Store(&routed)
	})
	for _, c := range m.claims() {
		c.reconfigure()
	}
}

// RoutedWorkloads returns the workloads that have a route. It takes no lock.
func (m *Manager) RoutedWorkloads() []*config.Workload { return *m.routed.Load() }

// pool finds or makes a pool. One without a workload is there only to be drained.
func (m *Manager) pool(id string) *pool {
	p := m.pools[id]
	if p == nil {
		p = &pool{id: id, deleted: true, containers: map[*container]struct{}{}, newTenants: rate.NewLimiter(newTenantRate, newTenantBurst)}
		p.workload.Store(&config.Workload{ID: id, Sleep: config.Sleep{StopTimeout: 10 * time.Second}})
		m.pools[id] = p
	}
	return p
}

func fingerprint(c config.Container) string {
	data, _ := json.Marshal(c) // it holds nothing that JSON cannot
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:8])
}

// depth is how far the pool's containers are prepared.
func (p *pool) depth() config.Depth {
	if depth := p.workload.Load().Container.Warm; depth != config.Gated || !p.noGate {
		return depth
	}
	return config.Created
}

// with lists the containers in a status, oldest first.
func (p *pool) with(status store.Status) (found []*container) {
	for c := range p.containers {
		if c.Status == status {
			found = append(found, c)
		}
	}
	slices.SortFunc(found, func(a, b *container) int {
		return cmp.Or(a.reservedUntil.Compare(b.reservedUntil), a.Created.Compare(b.Created))
	})
	return found
}

// takeWarm waits for a warm container, and gives it to the seat.
func (m *Manager) takeWarm(p *pool, s *seat) error {
	ctx, cancel := context.WithTimeoutCause(m.ctx, p.workload.Load().Sleep.WakeTimeout,
		fmt.Errorf("%w: no container is ready yet", watcher.ErrTimeout))
	defer cancel()
	fullAt := time.Now().Add(fullWait)

	m.mu.Lock()
	defer m.mu.Unlock()
	p.waiters = append(p.waiters, s)
	defer func() { p.waiters = slices.DeleteFunc(p.waiters, func(other *seat) bool { return other == s }) }()
	for {
		warm := slices.DeleteFunc(p.with(store.Warm), func(c *container) bool { return !c.current() })
		if len(warm) > slices.Index(p.waiters, s) && !m.draining && !p.deleted { // enough for those ahead too
			c := warm[0]
			c.Status, c.tenant, s.container = store.Claimed, s.key.Tenant, c
			if time.Since(p.refillAt) > refillPause { // a run of claims must not put it off for ever
				p.refillAt = time.Now().Add(refillPause)
			}
			return nil
		}
		if err := m.hopeless(p, fullAt); err != nil {
			return err
		}
		m.poke()
		changed := m.changed
		m.mu.Unlock()
		select {
		case <-changed:
		case <-time.After(sweepInterval):
		case <-ctx.Done():
		}
		if m.mu.Lock(); ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
}

// hopeless says why no container is to be expected, if that is so.
func (m *Manager) hopeless(p *pool, fullAt time.Time) error {
	w := p.workload.Load()
	switch {
	case m.draining:
		return ErrClosed
	case p.deleted:
		return ErrUnknownPool
	case p.crowdedAt.After(fullAt) && len(p.with(store.Reserved))+len(p.with(store.Retiring)) == 0:
		return ErrPoolFull
	case len(p.with(store.Creating)) > 0:
		return nil
	case !p.creation.due():
		return fmt.Errorf("%w: %w", ErrPoolBroken, p.creation.refusal())
	case time.Now().Before(fullAt):
		return nil
	}
	// A place that is being cleared is as good as free, unless clearing it fails.
	stuck := 0
	for c := range p.containers {
		if c.Status == store.Claimed || c.removal.err != nil {
			stuck++
		}
	}
	if stuck >= w.Pool.MaxSize {
		return ErrPoolFull
	}
	return nil
}

// tendPool starts what brings a pool nearer to its sizes. m.mu is held.
func (m *Manager) tendPool(p *pool) {
	w := p.workload.Load()
	closing := p.deleted || m.draining
	if p.deleted && len(p.containers) == 0 && len(p.waiters) == 0 {
		delete(m.pools, p.id)
		return
	}

	wanted, minSize := len(p.waiters), w.Pool.MinSize
	if m.leaving {
		minSize = 0
	}
	if !time.Now().Before(p.refillAt) && time.Since(p.crowdedAt) >= crowdedPause {
		wanted += minSize
	}
	creating, spare, leaving := 0, 0, len(p.with(store.Retiring))
	for _, c := range p.with(store.Creating) {
		// A pull of the wrong image must not hold up the right one.
		if creating++; p.deleted || !c.current() {
			c.abort()
		}
	}
	for _, c := range p.with(store.Warm) {
		if closing || !c.current() || spare >= minSize+len(p.waiters) || len(p.containers)-leaving > w.Pool.MaxSize {
			c.Status = store.Retiring
			leaving++
		} else {
			spare++
		}
	}
	if closing {
		return
	}

	// Only a waiting claim may take a reservation's place, and then the oldest's.
	free := w.Pool.MaxSize - len(p.containers)
	if time.Since(p.crowdedAt) < sweepInterval {
		free = 0
	}
	short := len(p.waiters) - spare - creating - leaving - free
	for _, c := range p.with(store.Retiring) {
		if c.removal.err != nil {
			short++ // its place will not be free soon
		}
	}
	for _, c := range p.with(store.Reserved) {
		if short > 0 && c.removal.err == nil {
			c.evicted = true
			short--
		}
	}
	if e := m.engines[w.Container.Provider]; e != nil && e.reconciled && p.creation.due() {
		limit := maxCreating
		if p.creation.err != nil {
			limit = 1 // until one succeeds
		}
		for range min(wanted-spare-creating, free, limit-creating) {
			m.beginCreating(p, w)
		}
	}
}

// awaitEngine waits until a pool's engine has answered or failed for the first
// time: a workload that has just been loaded may name one that has yet to be asked.
func (m *Manager) awaitEngine(ctx context.Context, id string) error {
	return m.awaitChange(ctx, func() bool {
		p := m.pools[id]
		return m.ctx.Err() != nil || p == nil || p.deleted || !m.engines[p.workload.Load().Container.Provider].checkAt.IsZero()
	})
}

// usable says why a pool cannot serve a claim, if it cannot. m.mu is held.
func (m *Manager) usable(id string) (*pool, error) {
	p := m.pools[id]
	if p == nil || p.deleted {
		return nil, fmt.Errorf(`%w: %q has no workload; add a file for it, with "id: %s" if it was renamed, or name another pool`, ErrUnknownPool, id, id)
	}
	name := p.workload.Load().Container.Provider
	if m.Factories[name] == nil {
		return nil, fmt.Errorf("%w: the provider %s is not enabled", ErrPoolBroken, name)
	}
	if !m.engines[name].reconciled {
		return nil, errUnreconciled(name)
	}
	return p, m.unreconciled(id)
}
