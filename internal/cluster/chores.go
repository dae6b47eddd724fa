package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

// maxAdoptions bounds the orphans that a node considers in one beat.
const maxAdoptions = 64

// TenantManager is what serves the node's tenants.
type TenantManager interface {
	// NeedsOwnership reports whether a tenant has to stay with this node. It says so before it asks to own one.
	NeedsOwnership(store.Key) bool
	// Workload returns that of a pool, or nil if this node has no such pool.
	Workload(pool string) *config.Workload
	// Adopt takes on a tenant's claim, and Purge removes what is left of a tenant that has been deleted. Neither waits.
	Adopt(store.Key)
	Purge(store.Key)
}

// StartMaintenance does the node's chores, once now and then at each beat until Close. hosts lists those that it has routes for.
func (n *Node) StartMaintenance(holder TenantManager, hosts func() []string) {
	var published []string
	chores := func() error {
		ctx, cancel := context.WithTimeout(n.ctx, n.TTL)
		defer cancel()
		for _, s := range n.allShares() {
			ctx, cancel := context.WithTimeout(ctx, n.beat())
			s.contend(ctx)
			cancel()
		}
		if now := append([]string{}, hosts()...); published == nil || !slices.Equal(now, published) {
			if err := n.Store.SetHosts(ctx, now); err != nil {
				return err
			}
			published = now
		}
		err := n.survey(ctx)
		if err != nil {
			return err // what is remembered stays, while nothing better is to be had
		}
		n.owners.DeleteMatching(func(_ store.Key, s sighting) (drop, stop bool) { return time.Since(s.at) > sightingAge, false })
		return errors.Join(n.letGo(ctx, holder), n.purge(ctx, holder), n.adopt(ctx, holder))
	}
	attempt := func() {
		// An outage is the renewal's to report.
		if err := chores(); err != nil && n.Live() && n.ctx.Err() == nil && !errors.Is(err, store.ErrUnavailable) {
			n.Log.Warn("the cluster's upkeep failed", "error", err)
		}
	}
	attempt()
	n.working.Go(func() {
		for syncx.Sleep(n.ctx, n.beat()) == nil {
			if n.Live() {
				attempt()
			}
		}
	})
}

// letGo disowns the tenants that need nothing of this node, so that their next claim may go to any.
func (n *Node) letGo(ctx context.Context, holder TenantManager) error {
	for _, key := range n.Tenants() {
		if err := n.inTurn(ctx, key, func(t *term) error {
			switch d, owned := t.deeds.Load(key); {
			case !owned || time.Since(d.since) < n.beat() || holder.NeedsOwnership(key):
				return nil
			default:
				return n.disown(ctx, t, key, d.Claim)
			}
		}); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) purge(ctx context.Context, holder TenantManager) error {
	keys, err := n.Store.PendingPurges(ctx)
	for _, key := range keys {
		holder.Purge(key)
	}
	return err
}

// adopt takes this node's share of the claims that have lost their node, without waiting for a request.
func (n *Node) adopt(ctx context.Context, holder TenantManager) error {
	if n.draining.Load() || n.inGrace() {
		return nil
	}
	orphans, err := n.Store.Orphans(ctx, maxAdoptions)
	for _, key := range orphans {
		if w := holder.Workload(key.Pool); w != nil && w.Sync.Portable() {
			if peer, err := n.place(ctx, key, w.Pool.MaxSize, false); err != nil {
				return err
			} else if peer == nil {
				holder.Adopt(key)
			}
		}
	}
	return err
}
