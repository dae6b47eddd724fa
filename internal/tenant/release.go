package tenant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/internal/event"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/watcher"
)

const (
	// releasePatience is how long requests under way get to finish when their claim is ended for them.
	releasePatience = 5 * time.Second
	busyPause       = 20 * time.Millisecond
)

// Release ends a tenant's claim. It returns once the container is reserved and
// asleep, or else gone, and with await, once the final snapshot is in the sink.
func (m *Manager) Release(ctx context.Context, tenant, pool string, await bool) (Status, error) {
	key, err := m.locate(ctx, tenant, pool)
	if err == nil {
		err = m.State.ExplainFullDisk(m.inTurn(ctx, key, m.releaseOnRequest))
		// A full disk may keep the claim from ending, but not its state from the sink.
		if ended := err == nil; await && m.snapshotsOnRelease(key) && (ended || store.IsFull(err) || errors.Is(err, ErrHookFailed)) {
			result, unsynced := m.State.Sync(ctx, key, state.OnRelease)
			// A new tenant may have none of the mapped files yet. Its status warns of that, and its files stay.
			nothingYet := errors.Is(unsynced, state.ErrNothingMapped) && result.Snapshot == ""
			if ended && unsynced != nil && !nothingYet {
				err = fmt.Errorf("the claim has ended and its files are kept here, but the final snapshot is not the sink's latest: %w", unsynced)
			}
		}
	}
	if err != nil {
		return Status{}, fmt.Errorf("release %q: %w", tenant, err)
	}
	return m.Status(ctx, key.Tenant, key.Pool)
}

func (m *Manager) releaseOnRequest(s *seat) error {
	const reason = "an operator asked for its release"
	if s.displaced != nil {
		return m.abandon(s, reason)
	}
	if s.claim == nil {
		return m.whyNoClaim(m.ctx, s.key)
	}
	if expiry := s.claim.expired(); expiry != nil {
		return errors.Join(expiry, m.expire(s, expiry))
	}
	return m.release(s, reason)
}

func (m *Manager) snapshotsOnRelease(key store.Key) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	p := m.pools[key.Pool]
	return p != nil && p.workload.Load().Sync.OnRelease
}

// end records the end of the seat's claim by calling commit, and then cuts it
// off. If that fails, nothing has changed. The container is left retiring.
func (m *Manager) end(s *seat, cause error, commit func() error) error {
	c := s.claim
	if err := commit(); err != nil {
		if c.expired() == nil {
			c.open()
		}
		return err
	}
	m.State.EndRun(s.key, m.outcomeOf(c))
	m.locked(func() { c.container.service = nil }) // first, so that its waiters do not take it for lost
	c.detach(cause)
	c.recallFiles(m.ctx)
	m.change(func() { s.claim, c.container.Status = nil, store.Retiring })
	return nil
}

// release ends the seat's claim, and keeps its container if the workload wants that.
func (m *Manager) release(s *seat, reason string) error {
	c := s.claim
	c.close(m.ctx, releasePatience)
	w := c.pool.workload.Load()
	hookErr := m.preRelease(c)

	var keep bool
	m.locked(func() { keep = w.Pool.AffinityTTL > 0 && c.container.current() && !c.pool.deleted && !m.draining })
	keep = keep && hookErr == nil && !c.failing() && m.putToSleep(c) == nil
	until := time.Now().Add(w.Pool.AffinityTTL)
	err := m.end(s, ErrReleased, func() error {
		if keep {
			return m.Store.Reserve(m.ctx, s.key, c.container.ID, until)
		}
		return m.condemn(m.ctx, c.container)
	})
	if err != nil {
		return err
	}
	m.emit(s.key, event.Released, reason, nil)
	if keep {
		m.change(func() { c.container.Status, c.container.reservedUntil = store.Reserved, until })
		if w.Sync.OnRelease {
			m.State.SyncSoon(s.key, state.OnRelease)
		}
	} else if err := m.retireWholly(s); err != nil {
		return fmt.Errorf("the claim has ended, but the rest has to be tried again: %w", err)
	}
	if hookErr != nil {
		return fmt.Errorf("the claim has ended and its files are kept, but %w", hookErr)
	}
	return nil
}

// putToSleep cuts off the users that a closed claim still has, and waits for its service to sleep.
func (m *Manager) putToSleep(c *claim) error {
	c.cutOff(ErrReleased)
	return m.awaitSleep(c)
}

// awaitSleep gives users who have been cut off the time to return their leases.
func (m *Manager) awaitSleep(c *claim) error {
	for giveUp := time.Now().Add(releasePatience); ; time.Sleep(busyPause) {
		if err := c.service.Sleep(m.ctx); !errors.Is(err, watcher.ErrBusy) || time.Now().After(giveUp) {
			return err
		}
	}
}

func (m *Manager) retireWholly(s *seat) error {
	c := s.container
	if err := m.retire(s); err != nil || c == nil {
		return err
	}
	// If removing it fails, that is tried again and troubles no tenant.
	return m.awaitChange(m.ctx, func() bool { return m.containers[c.ID] == nil || c.removal.err != nil })
}

// expire ends the seat's claim at once, for a limit that it has run into.
func (m *Manager) expire(s *seat, expiry *ExpiredError) error {
	c := s.claim
	c.cutOff(expiry)
	_ = m.preRelease(c) // reported, and no reason to let the claim live on
	if err := m.end(s, expiry, func() error { return m.Store.Expire(m.ctx, s.key, c.container.ID, expiry.Expiry) }); err != nil {
		return err
	}
	m.locked(func() { c.container.condemned = true })
	m.emit(s.key, event.Expired, expiry.Error(), nil)
	return m.retire(s)
}

// whyNoClaim explains a seat without a claim.
func (m *Manager) whyNoClaim(ctx context.Context, key store.Key) error {
	tenant, err := m.known(ctx, key)
	if err != nil {
		return err
	}
	if tenant.Expiry.Code != "" {
		return &ExpiredError{tenant.Expiry}
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	return cmp.Or(m.unreconciled(key.Pool), ErrNotClaimed)
}
