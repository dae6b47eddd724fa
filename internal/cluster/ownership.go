package cluster

import (
	"context"
	"time"

	"dormouse/internal/store"
)

// ownedKey is a tenant or an engine that the node owns. The key's lock guards its Claim.
type ownedKey struct {
	store.OwnerRecord
	since time.Time
}

// withKeyLock calls f with the current term while it holds key's lock, so that nothing
// else acquires or releases key. If the node has lapsed, it returns ErrLapsed instead.
func (n *Node) withKeyLock(ctx context.Context, key store.Key, f func(*term) error) error {
	unlock, err := n.keyLocks.Acquire(ctx, key)
	if err != nil {
		return err
	}
	defer unlock()
	t := n.term.Load()
	if !t.live() {
		return ErrLapsed
	}
	return f(t)
}

// AcquireOwnership makes this node the owner of key if it is not already. It fails with ErrLapsed if the node has
// lapsed, and with [store.ErrNotOwner] if another node owns key or this node is draining and key is a new tenant.
// ownerCtx ends when the node lapses. A displaced claim that came with the key is in the record only the first time.
func (n *Node) AcquireOwnership(ctx context.Context, key store.Key) (record store.OwnerRecord, ownerCtx context.Context, err error) {
	err = n.withKeyLock(ctx, key, func(t *term) error {
		owned, ok := t.owned.Load(key)
		if !ok {
			acquired, err := n.acquireInDatabase(ctx, key)
			if err != nil {
				return err
			}
			owned = &ownedKey{OwnerRecord: acquired, since: time.Now()}
			t.owned.Store(key, owned)
			n.ForgetOwner(key)
		}
		record, ownerCtx = owned.OwnerRecord, t.ctx
		owned.Claim = store.ClaimTimes{}
		return nil
	})
	return record, ownerCtx, err
}

// acquireInDatabase records this node as the owner of key. A draining node refuses a tenant with
// [store.ErrNotOwner], unless the database has it as the owner already, from an attempt whose response was lost.
func (n *Node) acquireInDatabase(ctx context.Context, key store.Key) (store.OwnerRecord, error) {
	if n.draining.Load() && !key.IsEngine() {
		if owner, err := n.Store.Owner(ctx, key); err != nil {
			return store.OwnerRecord{}, err
		} else if owner.ID != n.ID {
			return store.OwnerRecord{}, store.ErrNotOwner
		}
	}
	return n.Store.AcquireOwnership(ctx, key)
}

// ReleaseOwnership frees key for any node to take, or fails with ErrLapsed if the node has lapsed. If
// claim is not zero, it is left for the next owner as a displaced claim.
func (n *Node) ReleaseOwnership(ctx context.Context, key store.Key, claim store.ClaimTimes) error {
	return n.withKeyLock(ctx, key, func(t *term) error { return n.releaseLocked(ctx, t, key, claim) })
}

// releaseLocked gives up the ownership of key, in memory and in the database, under key's lock.
func (n *Node) releaseLocked(ctx context.Context, t *term, key store.Key, claim store.ClaimTimes) error {
	t.owned.Delete(key) // this comes first, since the database may release the key even if the call fails
	return n.Store.ReleaseOwnership(ctx, key, claim)
}

// owns reports, from memory, whether the node owns key and has not lapsed.
func (n *Node) owns(key store.Key) bool {
	t := n.term.Load()
	_, ok := t.owned.Load(key)
	return ok && t.live()
}

// Epoch returns the epoch under which the node owns key, or owned it when it lapsed. Otherwise it returns 0.
func (n *Node) Epoch(key store.Key) int64 {
	if owned, ok := n.term.Load().owned.Load(key); ok {
		return owned.Epoch
	}
	return 0
}

// Tenants returns the keys of the tenants that the node owns, or owned when it lapsed.
func (n *Node) Tenants() (keys []store.Key) {
	for key := range n.term.Load().owned.All() {
		if !key.IsEngine() {
			keys = append(keys, key)
		}
	}
	return keys
}

// SetDraining sets, in the database and in memory, whether the node refuses new tenants.
func (n *Node) SetDraining(ctx context.Context, draining bool) error {
	err := n.Store.Nodes().SetDraining(ctx, draining)
	if err == nil {
		n.draining.Store(draining)
	}
	return err
}
