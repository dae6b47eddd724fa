package tenant

import (
	"context"
	"errors"
	"slices"

	"dormouse/internal/event"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// Cluster says which tenants are this node's.
type Cluster interface {
	// AcquireOwnership fails with [store.ErrNotOwner] for one that is another's. The deed is good until tenure ends.
	AcquireOwnership(context.Context, store.Key) (deed store.OwnerRecord, tenure context.Context, err error)
	ReleaseOwnership(context.Context, store.Key, store.Claim) error
	// Live reports whether Own can succeed.
	Live() bool
	PeerHasCapacity(context.Context, store.Key) bool
}

// title is this node's right to a seat. It is zero outside a cluster.
type title struct {
	epoch  int64
	tenure context.Context
	// suspended is set once a lapse has been acted on, and wasAwake if that put the container to sleep.
	suspended, wasAwake bool
}

func (t title) lapsed() bool { return t.tenure != nil && t.tenure.Err() != nil }

func (t title) valid() bool { return t.tenure != nil && t.tenure.Err() == nil }

func (m *Manager) asOwner(job func(*seat) error) func(*seat) error {
	return func(s *seat) error {
		if err := m.own(s); err != nil {
			return err
		}
		return job(s)
	}
}

// own makes sure that the seat is this node's. What it holds from before another node had it is given up.
func (m *Manager) own(s *seat) error {
	if m.Cluster == nil || s.title.valid() {
		return nil
	}
	deed, tenure, err := m.Cluster.AcquireOwnership(m.ctx, s.key)
	if err != nil && !errors.Is(err, store.ErrNotOwner) {
		return err
	}
	if deed.Epoch != s.title.epoch {
		m.forfeit(s)
		m.locked(func() {
			if s.title.epoch, s.displaced = deed.Epoch, nil; !deed.Claim.Created.IsZero() {
				s.displaced = &deed.Claim
			}
		})
	}
	if err == nil {
		err = m.purge(s)
	}
	if err != nil {
		return err
	}
	wasAwake := s.title.wasAwake
	m.locked(func() { s.title = title{epoch: deed.Epoch, tenure: tenure} })
	if c := s.claim; c != nil {
		if c.renew(tenure); wasAwake {
			m.spawn(func() { _ = c.service.Wake(watcher.For(m.ctx, "its node's return")) }) // a failure is an event
		}
	}
	return nil
}

// renew lets users in again, under a new tenure of the node's.
func (c *claim) renew(owned context.Context) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.owned = owned; c.closed == nil {
		c.tenure, c.revoke = context.WithCancelCause(owned)
	}
}

// reown is the chore of a seat whose node has lapsed.
func (m *Manager) reown(s *seat) error {
	if !m.Cluster.Live() {
		m.suspend(s)
	} else if err := m.own(s); !errors.Is(err, store.ErrNotOwner) {
		return err
	}
	return nil
}

// suspend quiets a container that another node may be about to replace, and
// sends the sink what it can still take. The claim's users have gone with its tenure.
func (m *Manager) suspend(s *seat) {
	var wasAwake bool
	if c := s.claim; c != nil {
		wasAwake = c.service.Status().State == watcher.Ready
		if err := m.awaitSleep(c); err != nil {
			m.emit(s.key, watcher.EventTrouble, "it serves nobody, but still runs", err)
		}
		m.State.SyncSoon(s.key, state.OnHandover)
	}
	m.locked(func() { s.title.suspended, s.title.wasAwake = true, wasAwake })
}

// forfeit ends what the seat holds, for which the database has already done its part.
func (m *Manager) forfeit(s *seat) {
	if s.claim != nil {
		_ = m.end(s, errLeaving, func() error { return nil })
		m.emit(s.key, event.Released, "another node has taken it over", nil)
	} else if s.container != nil {
		m.change(func() { s.container.Status = store.Retiring })
	}
}

// purge removes what is here of a tenant, if it has been deleted elsewhere since.
func (m *Manager) purge(s *seat) error {
	due, err := m.Store.PendingPurges(m.ctx)
	if err != nil || !slices.Contains(due, s.key) {
		return err
	}
	m.forfeit(s)
	if err := m.retire(s); err != nil {
		return err
	}
	if err := m.State.Forget(m.ctx, s.key); err != nil {
		return err
	}
	return m.Store.MarkPurged(m.ctx, s.key)
}
