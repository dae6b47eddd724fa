package tenant

import (
	"time"

	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
)

// sweeper starts the work that falls due with time, or after a change. It never waits
// for that work, so that a call to an engine which hangs delays only one tenant.
type sweeper struct {
	*env
	releaser  *releaser
	ownership *ownershipManager
	claimer   *claimer
}

// run sweeps at each interval and on request, until the manager closes. Without pools and tenants, it sweeps only on request.
func (sw *sweeper) run() {
	for {
		var tick <-chan time.Time
		if sw.sweep() {
			tick = time.After(pool.SweepInterval)
		}
		select {
		case <-tick:
		case <-sw.pools.SweepRequests():
		case <-sw.ctx.Done():
			return
		}
	}
}

// sweep starts what is due for the pools and for each tenant. It reports whether there is any pool, engine or tenant.
func (sw *sweeper) sweep() (inUse bool) {
	inUse = sw.pools.Sweep()
	keys := sw.slots.keys()
	for _, key := range keys {
		sw.sweepTenant(key)
	}
	return inUse || len(keys) > 0
}

// sweepTenant checks a tenant's claim, enqueues the task that is due for it, and drops its slot if that
// is unused. It works on a copy of the slot, so that requests do not wait for the checks.
func (sw *sweeper) sweepTenant(key store.Key) {
	s, _ := sw.slots.get(key)
	if c := s.claim; c != nil {
		_ = c.checkExpiry() // cancels its uses on time, even while the task that ends it has to wait
		c.startHealthCheckIfDue()
		c.recordIfStable()
	}
	// While a job is under way, the slot passes through states that need no task.
	due := s.jobs == 0 && s.taskBackoff.Due() && sw.dueTask(s) != nil
	if due || s.unused() {
		sw.slots.edit(key, func(s *slot) {
			if due && s.jobs == 0 {
				sw.slots.enqueueLocked(s, sw.runDueTask, s.taskBackoff.Record)
			}
		})
	}
}

// dueTask returns the job that is due for a slot, or nil if none is.
func (sw *sweeper) dueTask(s slot) job {
	container := s.containerInfo()
	switch {
	case s.ownership.lapsed() && (s.displaced != nil || container.State.Status() != store.Retiring):
		if s.ownership.suspended && !sw.Cluster.Live() {
			return nil
		}
		return sw.ownership.reacquireOrSuspend
	case s.displaced != nil:
		return sw.claimer.restartDisplaced
	case s.container == nil:
		return nil
	case s.claim == nil:
		if container.State != pool.Reserved || container.Outdated || container.PoolDeleted || !time.Now().Before(container.ReservedUntil) {
			return sw.releaser.retire
		}
		return nil
	}
	switch c, expiry := s.claim, s.claim.checkExpiry(); {
	case expiry != nil:
		return func(s *slot) error { return sw.releaser.expire(s, expiry) }
	case container.PoolDeleted:
		return func(s *slot) error { return sw.releaser.release(s, "its workload is gone") }
	case c.checkIdle(c.lastWrite(false), false) != notIdle:
		return sw.releaseIfIdle
	case (container.State == pool.ClaimedLost || c.failing()) && s.replaceBackoff.Due():
		return sw.claimer.replaceFailed
	}
	return nil
}

// runDueTask decides again what is due, now that the tenant's lock is held, runs it, and logs a failure.
func (sw *sweeper) runDueTask(s *slot) error {
	current, _ := sw.slots.get(s.key)
	task := sw.dueTask(current)
	if task == nil {
		return nil
	}
	err := task(s)
	if err != nil && sw.ctx.Err() == nil {
		sw.Log.Warn("upkeep of a tenant failed", "tenant", s.key.Tenant, "pool", s.key.Pool, "error", err)
	}
	return err
}

// releaseIfIdle scans the claim's files for writes that no notification has reported, and releases the claim if it is still idle.
func (sw *sweeper) releaseIfIdle(s *slot) error {
	c := s.claim
	notified := c.lastWrite(false)
	scanned := c.lastWrite(true)
	switch c.checkIdle(scanned, true) {
	case fileIdleTTLReached:
		c.container.Pool.IdleExpirations.Add(1)
		return sw.releaser.release(s, "nothing was written or requested for file_idle_ttl")
	case idleTimeoutReached:
		return sw.releaser.release(s, "unused for idle_timeout")
	case notIdle:
		if scanned.After(notified) {
			c.container.Pool.IdleResets.Add(1)
		}
	}
	return nil
}
