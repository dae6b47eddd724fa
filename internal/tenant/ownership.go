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

// Cluster decides which tenants this node owns.
type Cluster interface {
	// AcquireOwnership makes this node a tenant's owner until ownerCtx ends.
	// It fails with [store.ErrNotOwner] if another node owns the tenant.
	AcquireOwnership(context.Context, store.Key) (record store.OwnerRecord, ownerCtx context.Context, err error)
	// ReleaseOwnership gives a tenant up, and leaves the given claim, unless that is zero, for the next owner.
	ReleaseOwnership(context.Context, store.Key, store.Claim) error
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

// ownershipManager acquires and gives up this node's ownership of tenants. Outside a cluster, every tenant counts as owned.
type ownershipManager struct {
	*env
	releaser *releaser
}

// runAsOwner acquires the tenant's lock and ownership, runs work, and returns its error.
// If ctx ends first, it returns the cause, and the work goes on in the background.
func (o *ownershipManager) runAsOwner(ctx context.Context, key store.Key, work job) error {
	_, err := o.slots.enqueue(key, func(s *slot) error {
		if err := o.acquire(s); err != nil {
			return err
		}
		return work(s)
	}, nil).Wait(ctx)
	return err
}

// acquire makes sure that this node owns the slot's tenant. If another node has owned the tenant
// meanwhile, it gives up the slot's claim and container, and takes over the claim that the other node left.
func (o *ownershipManager) acquire(s *slot) error {
	if o.Cluster == nil || s.ownership.valid() {
		return nil
	}
	record, ownerCtx, err := o.Cluster.AcquireOwnership(o.ctx, s.key)
	if err != nil && !errors.Is(err, store.ErrNotOwner) {
		return err
	}
	if record.Epoch != s.ownership.epoch {
		o.discardStale(s)
		o.slots.update(func() {
			s.ownership.epoch = record.Epoch
			s.displaced = nil
			if !record.Claim.Created.IsZero() {
				s.displaced = &record.Claim
			}
		})
	}
	if err != nil {
		return err
	}
	if err := o.purgeIfDeleted(s); err != nil {
		return err
	}
	wasAwake := s.ownership.wasAwake
	o.slots.update(func() { s.ownership = ownership{epoch: record.Epoch, ctx: ownerCtx} })
	if c := s.claim; c != nil {
		c.setOwnerCtx(ownerCtx)
		if wasAwake {
			o.tasks.Go(func() { _ = c.service.Wake(watcher.For(o.ctx, "its node's return")) }) // the watcher reports a failure
		}
	}
	return nil
}

// reacquireOrSuspend is the sweeper's task for a slot whose ownership has lapsed. It acquires the
// ownership again if this node is live, and otherwise suspends the tenant. Another owner is no error.
func (o *ownershipManager) reacquireOrSuspend(s *slot) error {
	if !o.Cluster.Live() {
		o.suspend(s)
	} else if err := o.acquire(s); !errors.Is(err, store.ErrNotOwner) {
		return err
	}
	return nil
}

// suspend puts a container to sleep that another node may be about to replace, and starts a
// snapshot, as far as the sink still accepts one. The lapse has already cancelled the claim's uses.
func (o *ownershipManager) suspend(s *slot) {
	var wasAwake bool
	if c := s.claim; c != nil {
		wasAwake = c.service.Status().State == watcher.Ready
		if err := c.putToSleep(); err != nil {
			o.emit(s.key, watcher.EventTrouble, "it serves nobody, but still runs", err)
		}
		o.State.SyncSoon(s.key, state.OnHandover)
	}
	o.slots.update(func() { s.ownership.suspended, s.ownership.wasAwake = true, wasAwake })
}

// discardStale ends the slot's claim or reservation in memory, and marks its container as
// retiring, after another node has had the tenant. The database has already ended them.
func (o *ownershipManager) discardStale(s *slot) {
	if s.claim != nil {
		o.releaser.end(s, errClaimEnding, s.container.MarkRetiring)
		o.emit(s.key, event.Released, "another node has taken it over", nil)
	} else if s.container != nil {
		s.container.MarkRetiring()
	}
}

// purgeIfDeleted removes this node's container and files of a tenant, if another node has deleted the tenant.
func (o *ownershipManager) purgeIfDeleted(s *slot) error {
	pending, err := o.Store.PendingPurges(o.ctx)
	if err != nil || !slices.Contains(pending, s.key) {
		return err
	}
	o.discardStale(s)
	if err := o.releaser.retire(s); err != nil {
		return err
	}
	if err := o.State.Forget(o.ctx, s.key); err != nil {
		return err
	}
	return o.Store.MarkPurged(o.ctx, s.key)
}

// giveUp releases the ownership of a slot that has no container, and leaves its displaced claim, if it has one, for the next owner.
func (o *ownershipManager) giveUp(s *slot) error {
	var claim store.Claim
	if s.displaced != nil {
		claim = *s.displaced
	}
	if err := o.Cluster.ReleaseOwnership(o.ctx, s.key, claim); err != nil {
		// The tenant may or may not be ours. With the ownership marked as lapsed, acquire finds out.
		lapsed, cancel := context.WithCancel(o.ctx)
		cancel()
		o.slots.update(func() { s.ownership.ctx = lapsed })
		return err
	}
	o.slots.update(func() { s.ownership, s.displaced = ownership{}, nil })
	return nil
}

// yieldIfPeerHasRoom gives a tenant up whose claim has failed because the pool is full here, if another
// node has a container and can get the tenant's files. It then returns [store.ErrNotOwner], and otherwise claimErr.
func (o *ownershipManager) yieldIfPeerHasRoom(s *slot, claimErr error) error {
	if o.Cluster == nil || !errors.Is(claimErr, ErrPoolFull) || o.State.HasUnsynced(s.key) {
		return claimErr
	}
	if w := o.pools.Workload(s.key.Pool); w == nil || !w.Sync.Portable() || !o.Cluster.PeerHasCapacity(o.ctx, s.key) || o.giveUp(s) != nil {
		return claimErr
	}
	return store.ErrNotOwner
}
