package tenant

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/store"
)

// ErrBound is a tenant that no other node could serve.
var ErrBound = errors.New("only this node has its files; give its workload a sync.sink that all nodes reach, and leave sync.policy.on_claim on")

// Workload returns that of a pool, or nil.
func (m *Manager) Workload(id string) *config.Workload {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if p := m.pools[id]; p != nil && !p.deleted {
		return p.workload.Load()
	}
	return nil
}

// NeedsOwnership reports whether a tenant has to stay with this node.
func (m *Manager) NeedsOwnership(key store.Key) bool {
	m.mu.RLock()
	seated := m.seats[key] != nil || m.unreconciled(key.Pool) != nil
	m.mu.RUnlock()
	w := m.Workload(key.Pool)
	return seated || w != nil && !w.Sync.Portable() || m.State.HasUnsynced(key)
}

// PinOwnership makes this node a tenant's owner, and keeps it so until done, short of a handover.
func (m *Manager) PinOwnership(ctx context.Context, key store.Key) (done func(), err error) {
	var s *seat
	var owned bool
	m.locked(func() { s = m.seat(key); s.attended++; owned = s.title.valid() })
	done = func() { m.locked(func() { s.attended--; m.vacate(s) }) }
	if !owned {
		if err := m.inTurn(ctx, key, func(*seat) error { return nil }); err != nil {
			done()
			return nil, err
		}
	}
	return done, nil
}

// Adopt takes on a claim that has lost its node. The sweeper gives it a container.
func (m *Manager) Adopt(key store.Key) {
	m.locked(func() { m.enqueue(m.seat(key), m.own, func(error) { m.poke() }) })
}

// Purge removes what is here of a tenant that another node has deleted.
func (m *Manager) Purge(key store.Key) {
	m.locked(func() { m.enqueue(m.seat(key), m.purge, nil) })
}

// SetLeaving says whether the pools are to keep no container warm.
func (m *Manager) SetLeaving(leaving bool) { m.change(func() { m.leaving = leaving }) }

// HandOver gives tenants up to other nodes, each once the sink has all of its
// state. Their requests wait meanwhile. A tenant for which that fails stays.
func (m *Manager) HandOver(ctx context.Context, keys []store.Key) error {
	var group errgroup.Group
	group.SetLimit(maxHandovers)
	for _, key := range keys {
		group.Go(func() error {
			if err := m.handOver(ctx, key); err != nil && !errors.Is(err, store.ErrNotOwner) {
				return fmt.Errorf("hand %s over: %w", key, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// maxHandovers at once keep each one's requests from waiting on the others' containers.
const maxHandovers = 4

func (m *Manager) handOver(ctx context.Context, key store.Key) error {
	if w := m.Workload(key.Pool); w != nil && !w.Sync.Portable() {
		return ErrBound
	}
	// First while it still serves, which leaves little to send while its requests wait.
	if err := m.secure(ctx, key); err != nil {
		return err
	}
	return m.inTurn(ctx, key, func(s *seat) error {
		if s.claim != nil {
			if err := m.displace(s, reasonMoved); err != nil {
				return err
			}
		}
		if err := m.retire(s); err != nil {
			return err
		}
		if err := m.secure(m.ctx, key); err != nil {
			return err
		}
		return m.disown(s)
	})
}

func (m *Manager) secure(ctx context.Context, key store.Key) error {
	if !m.State.HasUnsynced(key) {
		return nil
	}
	if _, err := m.State.Sync(ctx, key, state.OnHandover); !errors.Is(err, state.ErrConflict) { // an aside is in the sink too
		return err
	}
	return nil
}

// disown frees a seat without a container, and leaves its claim, if it has one, for the next owner.
func (m *Manager) disown(s *seat) error {
	var claim store.Claim
	if s.displaced != nil {
		claim = *s.displaced
	}
	err := m.Cluster.ReleaseOwnership(m.ctx, s.key, claim)
	m.locked(func() {
		if err == nil {
			s.title, s.displaced = title{}, nil
		} else { // it may or may not be ours, which own finds out
			tenure, end := context.WithCancel(m.ctx)
			end()
			s.title.tenure = tenure
		}
	})
	return err
}

// seekRoom lets a tenant go that has found the pool full here, if another node has a container for it.
func (m *Manager) seekRoom(s *seat, err error) error {
	if m.Cluster == nil || !errors.Is(err, ErrPoolFull) || m.State.HasUnsynced(s.key) {
		return err
	}
	if w := m.Workload(s.key.Pool); w == nil || !w.Sync.Portable() || !m.Cluster.PeerHasCapacity(m.ctx, s.key) || m.disown(s) != nil {
		return err
	}
	return store.ErrNotOwner
}

// claimedElsewhere narrows pools to those in which a tenant has a claim, if it has any.
func (m *Manager) claimedElsewhere(ctx context.Context, tenant string, pools []string) []string {
	claimed := slices.DeleteFunc(slices.Clone(pools), func(pool string) bool {
		at, _ := m.Store.Placement(ctx, store.Key{Pool: pool, Tenant: tenant}) // in doubt, the caller has to name one
		return at.Claim.Created.IsZero()
	})
	if len(claimed) == 0 {
		return pools
	}
	return claimed
}

// describeElsewhere fills a status in from the database, for a tenant that another node may have.
func (m *Manager) describeElsewhere(ctx context.Context, status *Status) error {
	at, err := m.Store.Placement(ctx, status.Key)
	if at.Node.Live() {
		status.Node, status.Container = at.Node, at.Container
	}
	switch {
	case !at.Claim.Completed.IsZero() && at.Node.Live():
		status.State, status.Times = Claimed, at.Claim
		if w := m.Workload(status.Pool); w != nil && w.Limits.MaxLifetime > 0 {
			status.EndsAt = at.Claim.Created.Add(w.Limits.MaxLifetime)
		}
	case !at.Claim.Created.IsZero():
		status.State = Claiming
	case !at.ReservedUntil.IsZero() && at.Node.Live():
		status.State, status.EndsAt = Reserved, at.ReservedUntil
	}
	return err
}
