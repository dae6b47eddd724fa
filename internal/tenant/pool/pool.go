package pool

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"dormouse/config"
	"dormouse/internal/store"
)

// Requests may create NewTenantBurst tenants in a pool at once, and then newTenantRate a second.
const (
	NewTenantBurst = 10
	newTenantRate  = 1
)

// Pool is the containers of one workload.
type Pool struct {
	// NewTenants limits how fast requests create tenants.
	NewTenants *rate.Limiter
	// IdleResets counts the writes that have put off a release for file_idle_ttl, and IdleExpirations those releases.
	IdleResets, IdleExpirations atomic.Int64

	set *Set
	id  string
	// workload is the last workload that the pool had. It is read without the lock.
	workload atomic.Pointer[config.Workload]
	// idleTimeoutSince is when a reload last introduced or shortened the idle timeout, or the zero time.
	idleTimeoutSince atomic.Pointer[time.Time]

	// fingerprint identifies the workload's container settings.
	fingerprint string
	// deleted is set when the workload is gone, and the pool is being drained.
	deleted    bool
	containers map[*Container]struct{}
	// waiters are the tenants whose claims wait for a warm container, in the order of their arrival.
	waiters []string
	// refillAt is the earliest time at which containers are created to get back to min_size.
	refillAt time.Time
	creation Backoff
	// clusterFullAt is when a creation was last refused because other nodes' containers fill the pool.
	clusterFullAt time.Time
	// noGate is set once the launcher has been found not to run in the workload's image.
	noGate bool
	// deaths counts the generations of warm containers that have died since the last claim.
	deaths    int
	lastDeath time.Time
}

// findOrAddPoolLocked returns the pool with that id. A pool that it adds counts as deleted until it gets a workload.
func (s *Set) findOrAddPoolLocked(id string) *Pool {
	if s.pools[id] == nil {
		p := &Pool{set: s, id: id, deleted: true, containers: map[*Container]struct{}{}, NewTenants: rate.NewLimiter(newTenantRate, NewTenantBurst)}
		p.workload.Store(&config.Workload{ID: id, Sleep: config.Sleep{StopTimeout: 10 * time.Second}})
		p.idleTimeoutSince.Store(new(time.Time))
		s.pools[id] = p
	}
	return s.pools[id]
}

// Workload returns the last workload that the pool had. It takes no lock.
func (p *Pool) Workload() *config.Workload { return p.workload.Load() }

// setWorkloadLocked gives the pool a new or changed workload, and ends its deletion. If the container settings have changed, the
// existing containers become outdated, and their failures are forgotten. A new or shorter idle timeout counts from now.
func (p *Pool) setWorkloadLocked(w *config.Workload) {
	hadWorkload := p.fingerprint != ""
	before, after := p.Workload().Pool.IdleTimeout, w.Pool.IdleTimeout
	if hadWorkload && after > 0 && (before == 0 || after < before) {
		p.idleTimeoutSince.Store(new(time.Now()))
	}
	if version := fingerprint(w.Container); version != p.fingerprint {
		p.fingerprint = version
		p.creation = Backoff{}
		p.deaths = 0
		p.noGate = false
	}
	p.deleted = false
	p.workload.Store(w)
}

// fingerprint returns a short hash of a workload's container settings.
func fingerprint(c config.Container) string {
	data, _ := json.Marshal(c) // it contains nothing that JSON cannot encode
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:8])
}

// IdleTimeoutAge returns the time since a reload last introduced or shortened the idle
// timeout, or the longest duration if none has. Claims get the whole timeout from that reload on.
func (p *Pool) IdleTimeoutAge() time.Duration {
	return time.Since(*p.idleTimeoutSince.Load())
}

// depthLocked returns how far new containers are prepared. That is the workload's
// setting, except that Gated becomes Created where the launcher cannot run.
func (p *Pool) depthLocked() config.Depth {
	if depth := p.Workload().Container.Warm; depth != config.Gated || !p.noGate {
		return depth
	}
	return config.Created
}

// listLocked returns the pool's containers that have a status, oldest first.
// Reserved containers are ordered by the end of their reservations.
func (p *Pool) listLocked(status store.Status) (found []*Container) {
	for c := range p.containers {
		if c.state.Status() == status {
			found = append(found, c)
		}
	}
	slices.SortFunc(found, func(a, b *Container) int {
		return cmp.Or(a.reservedUntil.Compare(b.reservedUntil), a.created.Compare(b.created))
	})
	return found
}
