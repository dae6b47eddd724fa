package tenant

import (
	"time"

	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
)

// runSweeper starts the work that falls due with time or after a change, until the manager closes. It never waits for that work,
// so that a call to an engine which hangs delays only one tenant. Without pools and tenants, it sweeps only on request.
func (m *Manager) runSweeper() {
	for {
		var tick <-chan time.Time
		if m.sweep() {
			tick = time.After(pool.SweepInterval)
		}
		select {
		case <-tick:
		case <-m.pools.SweepRequests():
		case <-m.ctx.Done():
			return
		}
	}
}

// sweep starts what is due for the pools and for each tenant. It reports whether there is any pool, engine or tenant.
func (m *Manager) sweep() (inUse bool) {
	inUse = m.pools.Sweep()
	keys := m.slots.keys()
	for _, key := range keys {
		m.sweepTenant(key)
	}
	return inUse || len(keys) > 0
}

// sweepTenant checks a tenant's claim for expiry, health and stability, and drops its slot if that is unused. It
// enqueues the task that is due, unless another is under way or the last has just failed. It works on a copy
// of the slot, so that requests do not wait.
func (m *Manager) sweepTenant(key store.Key) {
	s, _ := m.slots.get(key)
	if c := s.claim; c != nil {
		_ = c.closeIfExpired() // cancels its uses on time, even while the task that ends it has to wait
		c.startHealthCheckIfDue()
		c.recordIfStable()
	}
	// While a task is under way, the slot is only partly changed, so dueTask could report work that is not due.
	due := s.tasks == 0 && s.taskBackoff.Due() && s.dueTask() != nil
	if due || s.unused() {
		m.slots.edit(key, func(s *slot) {
			if due && s.tasks == 0 {
				m.slots.enqueueLocked(m.ctx, s, (*slot).runDueTask, s.taskBackoff.Record)
			}
		})
	}
}

// dueTask returns the task that is due for the slot, or nil. In order of precedence, that acts on a lapse, restarts a
// displaced claim, retires a container that is no longer validly reserved, or expires, releases or replaces the claim.
// It closes a claim that has expired, and also works on a copy of the slot, without the tenant's lock.
func (s *slot) dueTask() task {
	container := s.containerInfo()
	switch {
	case s.ownership.lapsed() && (s.isDisplaced() || container.State.Status() != store.Retiring):
		if s.ownership.suspended && !s.Cluster.Live() {
			return nil
		}
		return (*slot).reacquireOrSuspend
	case s.isDisplaced():
		return (*slot).restartDisplaced
	case s.container == nil:
		return nil
	case s.claim == nil:
		if container.State != pool.Reserved || container.Outdated || container.PoolDeleted || !time.Now().Before(container.ReservedUntil) {
			return (*slot).retire
		}
		return nil
	}
	switch c, expiry := s.claim, s.claim.closeIfExpired(); {
	case expiry != nil:
		return func(s *slot) error { return s.expire(expiry) }
	case container.PoolDeleted:
		return func(s *slot) error { return s.release("its workload is gone") }
	case c.checkIdle(c.lastWrite(false), false) != notIdle:
		return (*slot).releaseIfIdle
	case (container.State == pool.ClaimedLost || c.failing()) && s.replaceBackoff.Due():
		return (*slot).replaceFailed
	}
	return nil
}

// runDueTask decides again what is due, now that the tenant's lock is held, runs it, and logs a failure.
func (s *slot) runDueTask() error {
	current, _ := s.slots.get(s.key)
	task := current.dueTask()
	if task == nil {
		return nil
	}
	err := task(s)
	if err != nil && s.ctx.Err() == nil {
		s.Log.Warn("upkeep of a tenant failed", "tenant", s.key.Tenant, "pool", s.key.Pool, "error", err)
	}
	return err
}

// releaseIfIdle scans the claim's files for writes that no notification has reported, and releases the claim if it is still idle.
func (s *slot) releaseIfIdle() error {
	c := s.claim
	notified := c.lastWrite(false)
	scanned := c.lastWrite(true)
	switch c.checkIdle(scanned, true) {
	case fileIdleTTLReached:
		c.container.Pool.IdleExpirations.Add(1)
		return s.release("nothing was written or requested for file_idle_ttl")
	case idleTimeoutReached:
		return s.release("unused for idle_timeout")
	case notIdle:
		if scanned.After(notified) {
			c.container.Pool.IdleResets.Add(1)
		}
	}
	return nil
}
