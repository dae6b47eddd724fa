package cluster

import (
	"cmp"
	"context"
	"time"

	"dormouse/internal/store"
)

// deed is a key that the node owns.
type deed struct {
	// Its Claim belongs to whoever has the key's turn.
	store.OwnerRecord
	since time.Time
}

// inTurn runs f while nothing else owns or disowns key.
func (n *Node) inTurn(ctx context.Context, key store.Key, f func(*term) error) error {
	done := make(chan struct{})
	for {
		other, taken := n.turns.LoadOrStore(key, done)
		if !taken {
			break
		}
		select {
		case <-other:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	defer close(done)
	defer n.turns.Delete(key)
	t := n.term.Load()
	if !t.live() {
		return ErrLapsed
	}
	return f(t)
}

// AcquireOwnership makes this node the owner of key, or fails with [store.ErrNotOwner]. The
// deed is good until tenure ends. A claim that has come with it is given out once.
func (n *Node) AcquireOwnership(ctx context.Context, key store.Key) (_ store.OwnerRecord, tenure context.Context, err error) {
	var given store.OwnerRecord
	err = n.inTurn(ctx, key, func(t *term) error {
		d, owned := t.deeds.Load(key)
		if !owned {
			taken, err := n.take(ctx, key)
			if err != nil {
				return err
			}
			d = &deed{OwnerRecord: taken, since: time.Now()}
			t.deeds.Store(key, d)
			n.owners.Delete(key)
		}
		given, d.Claim, tenure = d.OwnerRecord, store.Claim{}, t.ctx
		return nil
	})
	return given, tenure, err
}

func (n *Node) take(ctx context.Context, key store.Key) (store.OwnerRecord, error) {
	if n.draining.Load() && key.Pool != "" {
		// Unless it is ours already, from an attempt whose answer was lost.
		if owner, err := n.Store.Owner(ctx, key); err != nil || owner.ID != n.ID {
			return store.OwnerRecord{}, cmp.Or(err, store.ErrNotOwner)
		}
	}
	return n.Store.AcquireOwnership(ctx, key)
}

// ReleaseOwnership frees key. A claim that is not zero is left for the next owner.
func (n *Node) ReleaseOwnership(ctx context.Context, key store.Key, claim store.Claim) error {
	return n.inTurn(ctx, key, func(t *term) error { return n.disown(ctx, t, key, claim) })
}

func (n *Node) disown(ctx context.Context, t *term, key store.Key, claim store.Claim) error {
	t.deeds.Delete(key) // first: a failure does not tell whether the database has done it
	return n.Store.ReleaseOwnership(ctx, key, claim)
}

func (n *Node) owns(key store.Key) bool {
	t := n.term.Load()
	_, owned := t.deeds.Load(key)
	return owned && t.live()
}

// Epoch returns the one under which the node last owned key, or 0.
func (n *Node) Epoch(key store.Key) int64 {
	if d, owned := n.term.Load().deeds.Load(key); owned {
		return d.Epoch
	}
	return 0
}

// Tenants lists those that the node owns.
func (n *Node) Tenants() (keys []store.Key) {
	for key := range n.term.Load().deeds.All() {
		if key.Pool != "" {
			keys = append(keys, key)
		}
	}
	return keys
}

// SetDraining says whether the node is to take no more tenants.
func (n *Node) SetDraining(ctx context.Context, draining bool) error {
	err := n.Store.SetDraining(ctx, draining)
	if err == nil {
		n.draining.Store(draining)
	}
	return err
}
