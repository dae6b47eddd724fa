package tenant

import (
	"context"
	"errors"
	"slices"

	"dormouse/internal/event"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
	"dormouse/watcher"
)

// Cluster decides which tenants this node owns.
type Cluster interface {
	// AcquireOwnership makes this node a tenant's owner until ownerCtx ends.
	// It fails with [store.ErrNotOwner] if another node owns the tenant.
	AcquireOwnership(context.Context, store.Key) (record store.OwnerRecord, ownerCtx context.Context, err error)
	// ReleaseOwnership gives a tenant up, and leaves the given claim, unless that is zero, for the next owner.
	ReleaseOwnership(context.Context, store.Key, store.ClaimTimes) error
	// Live reports whether this node is a member of the cluster now, so that AcquireOwnership can succeed.
	Live() bool
	// PeerHasCapacity reports whether another node has a container for the tenant.
	PeerHasCapacity(context.Context, store.Key) bool
}

// ownership is this node's right to serve a tenant. It is zero outside a cluster.
type ownership struct {
	epoch int64
	// ctx ends when the ownership lapses.
	ctx context.Context
	// suspended is set once a lapse has been acted on, and wasAwake if that put the container to sleep.
	suspended, wasAwake bool
}

// lapsed reports whether this node has owned the tenant, and can no longer be sure that it does.
func (o ownership) lapsed() bool { return o.ctx != nil && o.ctx.Err() != nil }

// valid reports whether this node owns the tenant now.
func (o ownership) valid() bool { return o.ctx != nil && o.ctx.Err() == nil }

// runAsOwner acquires the tenant's lock and ownership, runs work, and returns its error.
// If ctx ends first, it returns the cause, and the work goes on in the background.
func (m *Manager) runAsOwner(ctx context.Context, key store.Key, work task) error {
	_, err := m.slots.enqueue(m.ctx, key, func(s *slot) error {
		if err := s.acquireOwnership(); err != nil {
			return err
		}
		return work(s)
	}, nil).Wait(ctx)
	return err
}

// acquireOwnership makes sure that this node owns the slot's tenant, as it always does outside a cluster, or fails with
// [store.ErrNotOwner]. If another node has owned the tenant meanwhile, it gives up the slot's claim and container, and takes over
// the claim that the other node left. It also purges a tenant that has been deleted, and wakes an app that a lapse has put to sleep.
func (s *slot) acquireOwnership() error {
	if s.Cluster == nil || s.ownership.valid() {
		return nil
	}
	record, ownerCtx, err := s.Cluster.AcquireOwnership(s.ctx, s.key)
	if err != nil && !errors.Is(err, store.ErrNotOwner) {
		return err
	}
	if record.Epoch != s.ownership.epoch {
		s.discardStale()
		s.slots.update(func() {
			s.ownership.epoch = record.Epoch
			s.displaced = record.Claim
		})
	}
	if err != nil {
		return err
	}
	if err := s.purgeIfDeleted(); err != nil {
		return err
	}
	wasAwake := s.ownership.wasAwake
	s.slots.update(func() { s.ownership = ownership{epoch: record.Epoch, ctx: ownerCtx} })
	if c := s.claim; c != nil {
		c.setOwnerCtx(ownerCtx)
		if wasAwake {
			s.background.Go(func() { _ = c.service.Wake(watcher.For(s.ctx, "its node's return")) }) // the watcher reports a failure
		}
	}
	return nil
}

// reacquireOrSuspend is the sweeper's task for a slot whose ownership has lapsed. It acquires the
// ownership again if this node is live, and otherwise suspends the tenant. Another owner is no error.
func (s *slot) reacquireOrSuspend() error {
	if !s.Cluster.Live() {
		s.suspend()
	} else if err := s.acquireOwnership(); !errors.Is(err, store.ErrNotOwner) {
		return err
	}
	return nil
}

// suspend marks a lapsed ownership as acted on. If the slot has a claim, it puts the container to sleep, since another
// node may be about to replace it, and starts a snapshot. The lapse has already cancelled the claim's uses.
func (s *slot) suspend() {
	var wasAwake bool
	if c := s.claim; c != nil {
		wasAwake = c.service.Status().State == watcher.Ready
		if err := c.putToSleep(); err != nil {
			s.emit(s.key, watcher.EventTrouble, "it serves nobody, but still runs", err)
		}
		s.State.SyncSoon(s.key, state.OnHandover)
	}
	s.slots.update(func() { s.ownership.suspended, s.ownership.wasAwake = true, wasAwake })
}

// discardStale ends the slot's claim or reservation in memory, and marks its container as retiring, after another
// node has had the tenant. The database has already ended them. The end of a claim is published as a release.
func (s *slot) discardStale() {
	if s.claim != nil {
		s.endClaim(errClaimEnding, s.container.MarkRetiring)
		s.emit(s.key, event.Released, "another node has taken it over", nil)
	} else if s.container != nil {
		s.container.MarkRetiring()
	}
}

// purgeIfDeleted removes this node's container and files of a tenant, if another node has deleted the tenant.
func (s *slot) purgeIfDeleted() error {
	pending, err := s.Store.PendingPurges(s.ctx)
	if err != nil || !slices.Contains(pending, s.key) {
		return err
	}
	s.discardStale()
	if err := s.retire(); err != nil {
		return err
	}
	if err := s.State.Forget(s.ctx, s.key); err != nil {
		return err
	}
	return s.Store.MarkPurged(s.ctx, s.key)
}

// releaseOwnership releases the ownership of a slot that has no container, and leaves its displaced claim, if it
// has one, for the next owner. After a failure the ownership counts as lapsed.
func (s *slot) releaseOwnership() error {
	if err := s.Cluster.ReleaseOwnership(s.ctx, s.key, s.displaced); err != nil {
		// The tenant may or may not be ours. With the ownership marked as lapsed, acquireOwnership finds out.
		lapsed, cancel := context.WithCancel(s.ctx)
		cancel()
		s.slots.update(func() { s.ownership.ctx = lapsed })
		return err
	}
	s.slots.update(func() { s.ownership, s.displaced = ownership{}, store.ClaimTimes{} })
	return nil
}

// yieldIfPeerHasRoom gives a tenant up whose claim has failed because the pool is full here, if another
// node has a container and can get the tenant's files. It then returns [store.ErrNotOwner], and otherwise claimErr.
func (s *slot) yieldIfPeerHasRoom(p *pool.Pool, claimErr error) error {
	if s.Cluster == nil || !errors.Is(claimErr, ErrPoolFull) || s.State.HasUnsynced(s.key) {
		return claimErr
	}
	if !p.Workload().Sync.Portable() || !s.Cluster.PeerHasCapacity(s.ctx, s.key) || s.releaseOwnership() != nil {
		return claimErr
	}
	return store.ErrNotOwner
}
