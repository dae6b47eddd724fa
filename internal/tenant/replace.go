package tenant

import (
	"context"
	"errors"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/state"
)

// upgradeSnapshotTimeout is how long a claim that moves to a changed workload waits for a snapshot first.
const upgradeSnapshotTimeout = 30 * time.Second

const (
	reasonOutdated = "the workload has changed"
	reasonGone     = "its container is gone"
	reasonMoved    = "it moves to another node"
	reasonRestored = "it goes back to a snapshot"
)

// replaceFailed spaces out the replacements of an app that keeps dying.
func (m *Manager) replaceFailed(s *seat) error {
	const reason = "its container died, or stayed unhealthy"
	m.locked(func() {
		if time.Since(s.replacing.until) > stableAfter {
			s.replacing.note(nil)
		}
		s.replacing.note(errors.New(reason))
	})
	return m.replace(s, reason)
}

// replace moves the seat's claim to a new container. Its lifetime goes on, and
// if no container is to be had it stays displaced, for the sweeper to try again.
func (m *Manager) replace(s *seat, reason string) error {
	p := s.claim.pool
	if err := m.displace(s, reason); err != nil {
		return err
	}
	if reason == reasonOutdated {
		m.snapshotBeforeUpgrade(s)
	}
	return m.install(s, p, *s.displaced)
}

// snapshotBeforeUpgrade gets the state into the sink before a new version of the
// app can change it. The claim goes on whether or not that succeeds in time.
func (m *Manager) snapshotBeforeUpgrade(s *seat) {
	if !m.snapshotsOnRelease(s.key) || m.retire(s) != nil {
		return
	}
	ctx, cancel := context.WithTimeout(m.ctx, upgradeSnapshotTimeout)
	defer cancel()
	_, _ = m.State.Sync(ctx, s.key, state.OnRelease) // a failure is reported, and tried again
}

// displace takes the seat's claim from its container.
func (m *Manager) displace(s *seat, reason string) error {
	c := s.claim
	c.close(m.ctx, releasePatience)
	if reason == reasonOutdated || reason == reasonRestored || reason == reasonMoved {
		_ = m.preRelease(c) // reported; the app is stopped either way
	}
	c.mu.Lock()
	times := c.current(&c.pool.workload.Load().Limits)
	c.mu.Unlock()
	if err := m.end(s, errLeaving, func() error { return m.Store.DisplaceClaim(m.ctx, s.key, c.container.ID, times) }); err != nil {
		return err
	}
	m.emit(s.key, event.Replaced, reason, nil)
	m.locked(func() { s.displaced, c.container.condemned = &times, true })
	return nil
}

// recallDisplaced seats the claims that the last process left without a container. In a cluster, they come with a tenant's deed.
func (m *Manager) recallDisplaced() error {
	if m.Cluster != nil {
		return nil
	}
	deeds, err := m.Store.OwnerRecords(m.ctx)
	m.locked(func() {
		for _, deed := range deeds {
			m.seat(deed.Key).displaced = &deed.Claim
		}
	})
	return err
}

// resettle gives a displaced claim a container, unless it is time for it to end.
func (m *Manager) resettle(s *seat) error {
	var p *pool
	var unreconciled error
	m.locked(func() {
		if p, unreconciled = m.pools[s.key.Pool], m.unreconciled(s.key.Pool); p != nil && p.deleted {
			p = nil
		}
	})
	if unreconciled != nil { // which needs the seat's turn to end
		return unreconciled
	}
	if p == nil {
		return m.abandon(s, "its workload is gone")
	}
	w, times := p.workload.Load(), *s.displaced
	if expiry := exceeded(times, &w.Limits); expiry != nil {
		// No row holds the claim, so there is no container to name.
		if err := m.Store.Expire(m.ctx, s.key, "", expiry.Expiry); err != nil {
			return err
		}
		m.locked(func() { s.displaced = nil })
		m.emit(s.key, event.Expired, expiry.Error(), nil)
		return m.retire(s)
	}
	if abandoned(time.Since(times.Used), &w.Pool) {
		return m.abandon(s, "unused while it had no container")
	}
	return m.install(s, p, times)
}

func abandoned(quiet time.Duration, pool *config.Pool) bool {
	return pool.IdleTimeout > 0 && quiet >= pool.IdleTimeout || pool.FileIdleTTL > 0 && quiet >= pool.FileIdleTTL
}

// abandon releases a displaced claim.
func (m *Manager) abandon(s *seat, reason string) error {
	if err := m.Store.EndDisplacedClaim(m.ctx, s.key); err != nil {
		return err
	}
	m.locked(func() { s.displaced = nil })
	m.emit(s.key, event.Released, reason, nil)
	return m.retireWholly(s)
}
