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
	// maxWaiting bounds the clients of one node that wait to learn an owner.
	maxWaiting = 10_000
	// sightingAge is how long an owner is remembered, unless it says that it no longer is.
	sightingAge = time.Minute
	// lookPause spaces out the looks at an owner that has stopped, and has yet to return or expire.
	lookPause = 200 * time.Millisecond
)

// ErrNoNode is a cluster in which every node is stopped, lost or draining.
var ErrNoNode = fmt.Errorf("%w: no node takes new claims; start one, or resume one that is drained", watcher.ErrUnavailable)

var errStopped = errors.New("its node has stopped")

// sighting is a peer that was found to own a key.
type sighting struct {
	peer *Peer
	at   time.Time
}

// CachedOwner returns the owner of key from memory, if it can. A nil peer is this node.
func (n *Node) CachedOwner(key store.Key) (peer *Peer, ok bool) {
	if n.owns(key) {
		return nil, true
	}
	s, ok := n.owners.Load(key)
	return s.peer, ok && s.peer.ctx.Err() == nil
}

// ForgetOwner drops what is known of key's owner.
func (n *Node) ForgetOwner(key store.Key) { n.owners.Delete(key) }

// Constraints are what placing a tenant depends on, of its workload.
type Constraints struct {
	MaxSize int
	// Bound is set where only the tenant's own node has its files.
	Bound bool
}

// ConstraintsOf returns a workload's.
func ConstraintsOf(w *config.Workload) Constraints {
	return Constraints{w.Pool.MaxSize, !w.Sync.Portable()}
}

// OwnerOrCandidate returns the owner of a tenant, or else the node that should become it.
// A nil peer is this node. It waits while the owner has stopped and not yet expired.
func (n *Node) OwnerOrCandidate(ctx context.Context, key store.Key, terms Constraints) (*Peer, error) {
	return n.find(ctx, key, func(ctx context.Context, last store.Node) (*Peer, error) {
		if terms.Bound && last.ID != "" {
			return nil, fmt.Errorf("%w: the files of %s are only on the node %s, which is lost; start it again", watcher.ErrUnavailable, key, last.Host)
		}
		return n.place(ctx, key, terms.MaxSize, true)
	})
}

// Owner is Find for a caller that would not make a tenant anyone's. It returns nil for one that has no live owner.
func (n *Node) Owner(ctx context.Context, key store.Key) (*Peer, error) {
	owner, err := n.Store.Owner(ctx, key)
	if err != nil || !owner.Live() || owner.Stopped || owner.ID == n.ID {
		return nil, err
	}
	return n.peer(owner), nil
}

// vacancy decides about a key that has no live owner. last is the one that has expired, if any.
type vacancy func(ctx context.Context, last store.Node) (*Peer, error)

// find shares one look among all who ask for key.
func (n *Node) find(ctx context.Context, key store.Key, ifFree vacancy) (*Peer, error) {
	defer n.waiting.Add(-1)
	if n.waiting.Add(1) > maxWaiting {
		return nil, fmt.Errorf("find the owner of %s: %w", key, watcher.ErrQueueFull)
	}
	for !n.owns(key) {
		if !n.Live() {
			return nil, ErrLapsed
		}
		select {
		case found := <-n.lookups.DoChan(key.String(), func() (any, error) { return n.look(key, ifFree) }):
			if !errors.Is(found.Err, errStopped) {
				peer, _ := found.Val.(*Peer)
				return peer, found.Err
			}
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	return nil, nil
}

func (n *Node) look(key store.Key, ifFree vacancy) (*Peer, error) {
	ctx, cancel := context.WithTimeoutCause(n.ctx, n.TTL, ErrLapsed)
	defer cancel()
	owner, err := n.Store.Owner(ctx, key)
	switch {
	case errors.Is(err, store.ErrUnavailable), err == nil && owner.ID != "" && (owner.Live() && owner.Stopped || !owner.Live() && n.inGrace()):
		_ = syncx.Sleep(ctx, lookPause) // a short outage of the database ends in its return, and a long one in our lapse
		return nil, errStopped
	case err != nil:
		return nil, cmp.Or(context.Cause(ctx), err)
	case !owner.Live(), owner.ID == n.ID && key.Pool == "":
		n.ForgetOwner(key)
		peer, err := ifFree(ctx, owner)
		if errors.Is(err, store.ErrUnavailable) {
			_ = syncx.Sleep(ctx, lookPause)
			return nil, errStopped
		}
		return peer, err
	case owner.ID == n.ID:
		return nil, nil
	}
	peer := n.peer(owner)
	n.owners.Store(key, sighting{peer, time.Now()})
	return peer, nil
}

// place picks the node for a tenant that has none. It writes nothing: the claim does, there.
func (n *Node) place(ctx context.Context, key store.Key, maxSize int, preferHere bool) (*Peer, error) {
	rooms, err := n.Store.NodeCapacities(ctx, key)
	if err != nil {
		return nil, err
	} else if len(rooms) == 0 {
		return nil, ErrNoNode
	}
	full := false // if so, only a node with something to spare can make a container
	if !slices.ContainsFunc(rooms, func(r store.NodeCapacity) bool { return r.Warm }) && slices.ContainsFunc(rooms, func(r store.NodeCapacity) bool { return r.Spare }) {
		size, err := n.Store.PoolSize(ctx, key.Pool)
		if err != nil {
			return nil, err
		}
		full = size >= maxSize
	}
	merit := func(r store.NodeCapacity) (score uint64) {
		here := r.ID == n.ID
		for _, good := range [...]bool{here || !n.peer(r.Node).doubted(), r.Warm, full && r.Spare, r.Cached, here && preferHere} {
			if score <<= 1; good {
				score++
			}
		}
		lot := fnv.New32a() // the same on every node, so that all agree
		lot.Write([]byte(key.String() + r.ID))
		return score<<32 | uint64(lot.Sum32())
	}
	best := slices.MaxFunc(rooms, func(a, b store.NodeCapacity) int { return cmp.Compare(merit(a), merit(b)) })
	if best.ID == n.ID {
		return nil, nil
	}
	return n.peer(best.Node), nil
}

// PeerHasCapacity reports whether another node has a container that a tenant could get.
func (n *Node) PeerHasCapacity(ctx context.Context, key store.Key) bool {
	rooms, _ := n.Store.NodeCapacities(ctx, key) // in doubt, it stays
	return slices.ContainsFunc(rooms, func(r store.NodeCapacity) bool { return r.ID != n.ID && (r.Warm || r.Spare) })
}
