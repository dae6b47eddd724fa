package tenant

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/state"
	"dormouse/internal/store"
)

// maxHandovers bounds the handovers that run at once, so that one tenant's requests do not wait for many other tenants' containers.
const maxHandovers = 4

// ErrBound is the error for a tenant that cannot be handed over, because no other node could get its files.
var ErrBound = errors.New("only this node has its files; give its workload a sync.sink that all nodes reach, and leave sync.policy.on_claim on")

// NeedsOwnership reports whether a tenant has to stay with this node: it has a slot here, its pool has yet to be
// reconciled, its workload's files cannot move between nodes, or the sink may lack some of its files.
func (m *Manager) NeedsOwnership(key store.Key) bool {
	// In this order, because a reconciliation adds the slots before it counts as done.
	unreconciled := m.pools.CheckReconciled(key.Pool) != nil
	_, hasSlot := m.slots.get(key)
	return unreconciled || hasSlot || m.isBound(key) || m.State.HasUnsynced(key)
}

// isBound reports whether the tenant's workload keeps its files where other nodes cannot get them.
func (m *Manager) isBound(key store.Key) bool {
	w := m.Workload(key.Pool)
	return w != nil && !w.Sync.Portable()
}

// PinOwnership makes this node a tenant's owner, and keeps it so until unpin is called. Only a handover
// overrides that. It fails with [store.ErrNotOwner] if another node owns the tenant.
func (m *Manager) PinOwnership(ctx context.Context, key store.Key) (unpin func(), err error) {
	var owned bool
	m.slots.edit(key, func(s *slot) {
		s.pins++
		owned = s.ownership.valid()
	})
	unpin = func() { m.slots.edit(key, func(s *slot) { s.pins-- }) }
	if !owned {
		if err := m.runAsOwner(ctx, key, func(*slot) error { return nil }); err != nil {
			unpin()
			return nil, err
		}
	}
	return unpin, nil
}

// Adopt acquires, in the background, a tenant whose claim has lost its node. The sweeper then gives the claim a container.
func (m *Manager) Adopt(key store.Key) {
	m.slots.enqueue(m.ctx, key, (*slot).acquireOwnership, func(error) { m.pools.RequestSweep() })
}

// Purge removes, in the background, this node's container and files of a tenant that another node has deleted.
func (m *Manager) Purge(key store.Key) { m.slots.enqueue(m.ctx, key, (*slot).purgeIfDeleted, nil) }

// SetLeaving says whether this node is leaving its cluster, in which case the pools keep no container warm.
func (m *Manager) SetLeaving(leaving bool) { m.pools.SetLeaving(leaving) }

// HandOver gives tenants up to other nodes, maxHandovers at a time, each once the sink has all of its state. Their requests wait
// meanwhile. It skips a tenant that another node owns. One for which it fails stays here, and the first error is returned.
func (m *Manager) HandOver(ctx context.Context, keys []store.Key) error {
	return inParallel(keys, maxHandovers, func(_ int, key store.Key) error {
		if err := m.handOverTenant(ctx, key); err != nil && !errors.Is(err, store.ErrNotOwner) {
			return fmt.Errorf("hand %s over: %w", key, err)
		}
		return nil
	})
}

// handOverTenant retires a tenant's container, gets its files into the sink, and releases its ownership. Its claim is
// left for the next owner. It fails with [ErrBound], and changes nothing, if no other node could get the files.
func (m *Manager) handOverTenant(ctx context.Context, key store.Key) error {
	if m.isBound(key) {
		return ErrBound
	}
	// A first sync, while the tenant is still served, leaves little to send while its requests wait.
	if err := m.syncForHandover(ctx, key); err != nil {
		return err
	}
	return m.runAsOwner(ctx, key, func(s *slot) error {
		if err := s.vacate(movingToPeer); err != nil {
			return err
		}
		if err := m.syncForHandover(m.ctx, key); err != nil {
			return err
		}
		return s.releaseOwnership()
	})
}

// syncForHandover returns once the sink has all of a tenant's files. A conflict with another writer is no error,
// because the files are then in the sink too, in a snapshot that is not the current one.
func (m *Manager) syncForHandover(ctx context.Context, key store.Key) error {
	if !m.State.HasUnsynced(key) {
		return nil
	}
	if _, err := m.State.Sync(ctx, key, state.OnHandover); !errors.Is(err, state.ErrConflict) {
		return err
	}
	return nil
}
