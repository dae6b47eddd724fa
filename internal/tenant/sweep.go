package tenant

import (
	"context"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

const (
	// sweepInterval is how late a limit, a timeout or a retry may be acted on.
	sweepInterval = 200 * time.Millisecond
	flushInterval = time.Second
	// sharedFlushInterval spares a database that takes the times of many nodes.
	sharedFlushInterval = 10 * time.Second
	// stableAfter is how long a container has to last for its death not to count as one of a series.
	stableAfter = time.Minute
)

// sweepUntilClosed starts whatever has fallen due. It never waits for any of it.
func (m *Manager) sweepUntilClosed() {
	m.spawn(m.flushUntilClosed)
	for {
		var tick <-chan time.Time
		m.locked(func() {
			if m.sweep(); len(m.pools)+len(m.seats)+len(m.engines) > 0 {
				tick = time.After(sweepInterval)
			}
		})
		select {
		case <-tick:
		case <-m.nudge:
		case <-m.ctx.Done():
			return
		}
	}
}

func (m *Manager) sweep() {
	for name, e := range m.engines {
		m.tendEngine(name, e)
	}
	for _, p := range m.pools {
		m.tendPool(p)
	}
	for _, c := range m.containers {
		switch {
		case c.busy || c.Status == store.Creating:
		case c.Status == store.Retiring:
			if c.tenant == "" && c.removal.due() {
				c.busy = true
				m.spawn(func() { m.remove(c) })
			}
		case c.suspect:
			c.suspect, c.busy = false, true
			wasWarm := c.Status == store.Warm
			m.spawn(func() { m.examine(c, wasWarm) })
		}
	}
	for _, s := range m.seats {
		if s.claim != nil {
			_ = s.claim.expired() // ends its uses on time, even while its chore has to wait
			m.checkHealth(s.claim)
			s.claim.noteIfStableLocked()
		}
		// Only in a quiet moment: a job under way leaves the seat in states of passage.
		if s.queued == 0 && s.tending.due() && m.chore(s) != nil {
			m.enqueue(s, m.tend, s.tending.note)
		}
		m.vacate(s)
	}
}

// chore returns what is due for a seat, if anything. m.mu is held.
func (m *Manager) chore(s *seat) func(*seat) error {
	c, held := s.claim, s.container
	switch {
	case s.title.lapsed() && (s.displaced != nil || held != nil && held.Status != store.Retiring):
		if s.title.suspended && !m.Cluster.Live() {
			return nil
		}
		return m.reown
	case s.displaced != nil:
		return m.resettle
	case held == nil:
		return nil
	case c == nil:
		if held.Status != store.Reserved || held.evicted || !held.current() || held.pool.deleted || !time.Now().Before(held.reservedUntil) {
			return m.retire
		}
		return nil
	}
	switch expiry := c.expired(); {
	case expiry != nil:
		return func(s *seat) error { return m.expire(s, expiry) }
	case c.pool.deleted:
		return func(s *seat) error { return m.release(s, "its workload is gone") }
	case c.idle(c.lastWrite(false), false) != notIdle:
		return m.releaseIfIdle
	case (held.broken || c.failing()) && s.replacing.due():
		return m.replaceFailed
	}
	return nil
}

func (m *Manager) tend(s *seat) error {
	var chore func(*seat) error
	if m.locked(func() { chore = m.chore(s) }); chore == nil {
		return nil
	}
	err := chore(s)
	if err != nil && m.ctx.Err() == nil {
		m.Log.Warn("upkeep of a tenant failed", "tenant", s.key.Tenant, "pool", s.key.Pool, "error", err)
	}
	return err
}

func (m *Manager) releaseIfIdle(s *seat) error {
	c := s.claim
	hinted := c.lastWrite(false)
	written := c.lastWrite(true)
	switch c.idle(written, true) {
	case unwritten:
		c.pool.idleExpirations.Add(1)
		return m.release(s, "nothing was written or requested for file_idle_ttl")
	case unused:
		return m.release(s, "unused for idle_timeout")
	case notIdle:
		if written.After(hinted) {
			c.pool.idleResets.Add(1)
		}
	}
	return nil
}

func (m *Manager) flushUntilClosed() {
	interval := flushInterval
	if m.Cluster != nil {
		interval = sharedFlushInterval
	}
	for syncx.Sleep(m.ctx, interval) == nil {
		m.flush(m.ctx)
	}
}

// flush writes the times that have changed, in one transaction. Keeping that off
// the path of requests costs a crash at most an interval of them.
func (m *Manager) flush(ctx context.Context) {
	m.flushing <- struct{}{}
	defer func() { <-m.flushing }()
	claims := m.claims()
	changed := map[string]store.Claim{}
	for _, c := range claims {
		c.mu.Lock()
		if times := c.current(&c.pool.workload.Load().Limits); times != c.written {
			changed[c.container.ID] = times
		}
		c.mu.Unlock()
	}
	if len(changed) == 0 || m.Store.UpdateClaims(ctx, changed) != nil {
		return // on a failure, the next flush tries again
	}
	for _, c := range claims {
		if times, ok := changed[c.container.ID]; ok {
			c.mu.Lock()
			c.written = times
			c.mu.Unlock()
		}
	}
}
