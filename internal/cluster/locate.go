package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

const (
	// maxLookupWaiters bounds the callers on one node that wait to learn an owner.
	maxLookupWaiters = 10_000
	// ownerCacheTTL is how long an owner is cached, unless it reports earlier that it no longer owns the key.
	ownerCacheTTL = time.Minute
	// lookupRetryDelay is the wait before a lookup that gave no usable owner is repeated.
	lookupRetryDelay = 200 * time.Millisecond
)

// ErrNoNode means that every node of the cluster is stopped, lost or draining.
var ErrNoNode = fmt.Errorf("%w: no node takes new claims; start one, or resume one that is drained", watcher.ErrUnavailable)

// errRetryLookup tells awaitOwner to look the owner up again. No caller sees it.
var errRetryLookup = errors.New("the owner is not known yet")

// cachedOwner is a peer that a lookup found to own a key, with the time of that lookup.
type cachedOwner struct {
	peer *Peer
	at   time.Time
}

// CachedOwner returns the owner of key if that is known without asking the
// database. A nil peer with ok set is this node.
func (n *Node) CachedOwner(key store.Key) (peer *Peer, ok bool) {
	if n.owns(key) {
		return nil, true
	}
	cached, ok := n.ownerCache.Load(key)
	return cached.peer, ok && cached.peer.ctx.Err() == nil
}

// ForgetOwner removes key's owner from the cache, so that the next request asks the database.
func (n *Node) ForgetOwner(key store.Key) { n.ownerCache.Delete(key) }

// Constraints are the settings of a workload that limit which node its tenants can go to.
type Constraints struct {
	// MaxSize is the largest number of containers that the pool may have on all nodes together.
	MaxSize int
	// Immovable is set if a tenant cannot move, because only its own node has its files.
	Immovable bool
}

// ConstraintsOf returns the constraints that a workload puts on its tenants.
func ConstraintsOf(w *config.Workload) Constraints {
	return Constraints{w.Pool.MaxSize, !w.Sync.Portable()}
}

// OwnerOrCandidate returns the owner of a tenant, or else the node that should become its owner. A nil peer is this node. If the
// owner has stopped, it waits until that node restarts or expires. It fails for an immovable tenant whose owner has expired.
func (n *Node) OwnerOrCandidate(ctx context.Context, key store.Key, constraints Constraints) (*Peer, error) {
	return n.awaitOwner(ctx, key, func(ctx context.Context, last store.Node) (*Peer, error) {
		if constraints.Immovable && last.ID != "" {
			return nil, fmt.Errorf("%w: the files of %s are only on the node %s, which is lost; start it again", watcher.ErrUnavailable, key, last.Host)
		}
		return n.chooseNode(ctx, key, constraints.MaxSize, true)
	})
}

// Owner asks the database for the peer that owns key, and does not wait or choose a new
// owner. It returns nil if this node is the owner, or if no running node is.
func (n *Node) Owner(ctx context.Context, key store.Key) (*Peer, error) {
	owner, err := n.Store.Owner(ctx, key)
	if err != nil || !owner.Live() || owner.Stopped {
		return nil, err
	}
	return n.peerForRow(owner), nil
}

// unownedFunc picks the node for a key that has no live owner. last is the owner that has expired, or the zero Node.
type unownedFunc func(ctx context.Context, last store.Node) (*Peer, error)

// awaitOwner returns the owner of key, or what ifUnowned returns if it has none. A nil peer is this node. It repeats the lookup
// until that has a result, ctx ends or the node lapses. It fails at once if maxLookupWaiters callers are waiting already.
func (n *Node) awaitOwner(ctx context.Context, key store.Key, ifUnowned unownedFunc) (*Peer, error) {
	defer n.lookupWaiters.Add(-1)
	if n.lookupWaiters.Add(1) > maxLookupWaiters {
		return nil, fmt.Errorf("find the owner of %s: %w", key, watcher.ErrQueueFull)
	}
	for !n.owns(key) {
		if !n.Live() {
			return nil, ErrLapsed
		}
		if peer, err := n.startLookup(key, ifUnowned).Wait(ctx); !errors.Is(err, errRetryLookup) {
			return peer, err
		}
	}
	return nil, nil
}

// startLookup runs lookUpOwner in the background and returns its future. If a lookup
// for key is in progress, it returns that lookup's future instead.
func (n *Node) startLookup(key store.Key, ifUnowned unownedFunc) *syncx.Future[*Peer] {
	lookup, inProgress := n.lookups.LoadOrStore(key, syncx.NewFuture[*Peer]())
	if inProgress {
		return lookup
	}
	finish := func(peer *Peer, err error) {
		n.lookups.Delete(key) // this comes first, so that a caller who retries starts a new lookup
		lookup.Finish(peer, err)
	}
	if started := n.background.Go(func() { finish(n.lookUpOwner(key, ifUnowned)) }); !started {
		finish(nil, context.Canceled) // the node is closed
	}
	return lookup
}

// lookUpOwner asks the database once for the owner of key, and caches a peer that it finds. A nil peer
// is this node. If the key has no live owner, or is an engine that the database gives to this node, it
// returns the result of ifUnowned. It returns errRetryLookup, after a short delay, while the database
// is unavailable, the owner has stopped, or the owner has expired during this node's grace period.
func (n *Node) lookUpOwner(key store.Key, ifUnowned unownedFunc) (*Peer, error) {
	ctx, cancel := context.WithTimeoutCause(n.background.Context(), n.TTL, ErrLapsed)
	defer cancel()
	retry := func() (*Peer, error) {
		_ = syncx.Sleep(ctx, lookupRetryDelay)
		return nil, errRetryLookup
	}
	owner, err := n.Store.Owner(ctx, key)
	switch {
	case errors.Is(err, store.ErrUnavailable): // the retries end when the database returns or this node lapses
		return retry()
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil:
		return nil, err
	case owner.Live() && owner.Stopped, owner.ID != "" && !owner.Live() && n.inGracePeriod():
		return retry()
	case !owner.Live(), owner.ID == n.ID && key.IsEngine():
		n.ForgetOwner(key)
		peer, err := ifUnowned(ctx, owner)
		if errors.Is(err, store.ErrUnavailable) {
			return retry()
		}
		return peer, err
	case owner.ID == n.ID:
		return nil, nil
	}
	peer := n.peerForRow(owner)
	n.ownerCache.Store(key, cachedOwner{peer, time.Now()})
	return peer, nil
}

// chooseNode picks a node for a tenant that has no owner, or fails with ErrNoNode. A nil peer is this node. In this order it
// prefers a node that has not just failed a dial, has a warm container, has a spare one if the pool has reached maxSize, has a
// local copy, and, if preferHere is set, is this node. It writes nothing: the chosen node acquires ownership when it claims.
func (n *Node) chooseNode(ctx context.Context, key store.Key, maxSize int, preferHere bool) (*Peer, error) {
	nodes, err := n.Store.NodeCapacities(ctx, key)
	if err != nil {
		return nil, err
	} else if len(nodes) == 0 {
		return nil, ErrNoNode
	}
	anyWarm := slices.ContainsFunc(nodes, func(c store.NodeCapacity) bool { return c.Warm })
	anySpare := slices.ContainsFunc(nodes, func(c store.NodeCapacity) bool { return c.Spare })
	full := false // in a full pool, only a node with a spare container can serve the tenant
	if !anyWarm && anySpare {
		size, err := n.Store.PoolSize(ctx, key.Pool)
		if err != nil {
			return nil, err
		}
		full = size >= maxSize
	}
	rank := func(c store.NodeCapacity) (score uint64) {
		here := c.ID == n.ID
		// Each criterion outweighs all the criteria after it.
		for _, good := range [...]bool{here || !n.peerForRow(c.Node).dialFailedRecently(), c.Warm, full && c.Spare, c.Cached, here && preferHere} {
			score <<= 1
			if good {
				score++
			}
		}
		tieBreak := fnv.New32a() // this hash is the same on every node, so that all choose alike
		tieBreak.Write([]byte(key.String() + c.ID))
		return score<<32 | uint64(tieBreak.Sum32())
	}
	best := slices.MaxFunc(nodes, func(a, b store.NodeCapacity) int { return cmp.Compare(rank(a), rank(b)) })
	return n.peerForRow(best.Node), nil
}

// PeerHasCapacity reports whether a peer that takes new claims has a warm or spare container in the tenant's
// pool, as [store.NodeCapacity] defines them. It asks the database, and reports false if that fails.
func (n *Node) PeerHasCapacity(ctx context.Context, key store.Key) bool {
	nodes, _ := n.Store.NodeCapacities(ctx, key) // after an error the result is false, and the tenant stays here
	return slices.ContainsFunc(nodes, func(c store.NodeCapacity) bool { return c.ID != n.ID && (c.Warm || c.Spare) })
}
