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

// maxAdoptions bounds the orphans that a node considers in one heartbeat.
const maxAdoptions = 64

// TenantManager serves the tenants that the node owns.
type TenantManager interface {
	// NeedsOwnership reports whether a tenant has to stay with this node. It must
	// report true from before the manager calls AcquireOwnership for the tenant.
	NeedsOwnership(store.Key) bool
	// Workload returns a pool's workload, or nil if this node has no such pool.
	Workload(pool string) *config.Workload
	// Adopt begins to take over the claim of a tenant that has no live owner. It does not wait.
	Adopt(store.Key)
	// Purge begins to remove the local copy of a tenant that another node has deleted. It does not wait.
	Purge(store.Key)
}

// maintainer does a node's periodic tasks, apart from renewing its row.
type maintainer struct {
	node    *Node
	tenants TenantManager
	// hosts lists the hosts that the node has routes for. published is the list last written, or nil before the first write.
	hosts     func() []string
	published []string
}

// StartMaintenance runs the node's periodic tasks once before it returns, and then at each
// heartbeat until Close, unless the node has lapsed. hosts lists the hosts that the node has routes for.
func (n *Node) StartMaintenance(tenants TenantManager, hosts func() []string) {
	ctx := n.background.Context()
	m := &maintainer{node: n, tenants: tenants, hosts: hosts}
	runAndLog := func() {
		// An outage of the database is not logged here, since renewUntilClosed logs it.
		if err := m.runTasks(ctx); err != nil && n.Live() && ctx.Err() == nil && !errors.Is(err, store.ErrUnavailable) {
			n.Log.Warn("the cluster's upkeep failed", "error", err)
		}
	}
	runAndLog()
	n.background.Go(func() {
		for syncx.Sleep(ctx, n.heartbeatInterval()) == nil {
			if n.Live() {
				runAndLog()
			}
		}
	})
}

// runTasks takes over free engines, publishes the node's hosts, refreshes its peers, drops old entries from its
// cache of owners, and then releases, purges and adopts tenants. If the hosts or the peers fail, it skips the rest.
func (m *maintainer) runTasks(ctx context.Context) error {
	n := m.node
	ctx, cancel := context.WithTimeout(ctx, n.TTL)
	defer cancel()
	for _, engine := range n.sharedEngines() {
		engine.acquireIfFree(ctx)
	}
	if hosts := m.hosts(); m.published == nil || !slices.Equal(hosts, m.published) {
		if err := n.Store.Nodes().SetHosts(ctx, hosts); err != nil {
			return err
		}
		m.published = append([]string{}, hosts...)
	}
	if err := n.refreshPeers(ctx); err != nil {
		return err // the cached owners are kept while the database cannot give newer ones
	}
	n.ownerCache.DeleteMatching(func(_ store.Key, c cachedOwner) (drop, stop bool) { return time.Since(c.at) > ownerCacheTTL, false })
	return errors.Join(m.releaseUnneeded(ctx), m.purgeDeleted(ctx), m.adoptOrphans(ctx))
}

// releaseUnneeded releases the ownership of the tenants that no longer need this node, so that their
// next claim may go to any node. It skips tenants that the node has owned for less than a heartbeat.
func (m *maintainer) releaseUnneeded(ctx context.Context) error {
	n := m.node
	for _, key := range n.Tenants() {
		err := n.withKeyLock(ctx, key, func(t *term) error {
			owned, ok := t.owned.Load(key)
			if !ok || time.Since(owned.since) < n.heartbeatInterval() || m.tenants.NeedsOwnership(key) {
				return nil
			}
			return n.releaseLocked(ctx, t, key, owned.Claim)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// purgeDeleted has the tenant manager remove this node's local copies of the tenants that other nodes have deleted.
func (m *maintainer) purgeDeleted(ctx context.Context) error {
	keys, err := m.node.Store.PendingPurges(ctx)
	for _, key := range keys {
		m.tenants.Purge(key)
	}
	return err
}

// adoptOrphans has the tenant manager take over the claims that have no live owner, whose files can
// move, and for which chooseNode picks this node, so that they need not wait for a request. It
// considers up to maxAdoptions claims, and none while the node is draining or in its grace period.
func (m *maintainer) adoptOrphans(ctx context.Context) error {
	n := m.node
	if n.draining.Load() || n.inGracePeriod() {
		return nil
	}
	orphans, err := n.Store.Orphans(ctx, maxAdoptions)
	for _, key := range orphans {
		if w := m.tenants.Workload(key.Pool); w != nil && w.Sync.Portable() {
			if peer, err := n.chooseNode(ctx, key, w.Pool.MaxSize, false); err != nil {
				return err
			} else if peer == nil {
				m.tenants.Adopt(key)
			}
		}
	}
	return err
}
