// Package cluster lets several nodes that share a PostgreSQL database act as one server.
//
// Each tenant, and each engine that several nodes reach, has one owner. What a
// node owns expires with the node's row in the database, so one renewal keeps all
// of it. A node that cannot renew its row lapses shortly before the row expires:
// it stops serving all that it owned, before any other node may take over.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

var errNoPeerAddress = errors.New("nodes that share a database have to reach each other; give each of them --peer ADDR")

// Options describe a node.
type Options struct {
	// Store must have been given ID with SetNode.
	Store    *store.Store
	ID, Host string
	// Listener accepts the connections of peers, who dial Address. A node without them must be the only node.
	Listener net.Listener
	Address  string
	// TTL is how long the node keeps what it owns without renewing its row.
	TTL time.Duration
	// Fail is called with the reason if the node cannot go on. It must not block.
	Fail func(error)
	Log  *slog.Logger
}

// Node is this process, as a member of the cluster.
type Node struct {
	Options
	// run is the number of this start of the node.
	run        int64
	link       *link
	background *syncx.Group

	term     atomic.Pointer[term]
	draining atomic.Bool
	// keyLocks serialises acquiring and releasing the ownership of each key.
	keyLocks syncx.KeyedLock[store.Key]

	// ownerCache has the owners of keys that this node does not own.
	ownerCache *xsync.Map[store.Key, cachedOwner]
	// lookups has the query in progress for each key's owner, and lookupWaiters counts the callers that wait for them.
	lookups       *xsync.Map[store.Key, *syncx.Future[*Peer]]
	lookupWaiters atomic.Int64

	// peersByHost has the peers that have a route for each host, as of the last refreshPeers.
	peersByHost atomic.Pointer[map[string][]*Peer]

	// mu guards the fields below.
	mu      sync.Mutex
	peers   map[string]*Peer
	engines []*SharedEngine
}

// Join registers the node in the database, and keeps renewing its row until Close.
func Join(ctx context.Context, options Options) (*Node, error) {
	n := &Node{
		Options: options, background: syncx.NewGroup(ctx), peers: map[string]*Peer{},
		ownerCache: xsync.NewMap[store.Key, cachedOwner](), lookups: xsync.NewMap[store.Key, *syncx.Future[*Peer]](),
	}
	if err := n.join(ctx); err != nil {
		n.Close()
		return nil, fmt.Errorf("join the cluster: %w", err)
	}
	n.background.Go(n.renewUntilClosed)
	return n, nil
}

// join registers the node, begins its first term, starts to accept peers, and reads the list of peers.
// If another node's row prevents the registration, it keeps trying for a TTL and a heartbeat.
func (n *Node) join(ctx context.Context) (err error) {
	if n.link, err = newLink(ctx, n.Store); err != nil {
		return err
	}
	var sentAt time.Time
	// A conflicting node may be a process that has died, so the node keeps trying until such a row would have expired.
	for deadline := time.Now().Add(n.TTL + n.heartbeatInterval()); ; {
		sentAt = time.Now()
		err = n.register(ctx)
		conflict := errors.Is(err, store.ErrDuplicateNode) || errors.Is(err, errNoPeerAddress)
		if !conflict || sentAt.After(deadline) || syncx.Sleep(ctx, n.heartbeatInterval()/2) != nil {
			break
		}
	}
	if err != nil {
		return err
	}
	if err := n.beginTerm(ctx, sentAt); err != nil {
		return err
	}
	if n.Listener != nil {
		n.background.Go(func() { n.link.serve(n.background.Context(), n.Listener) })
	}
	return n.refreshPeers(ctx)
}

// register makes one attempt to write the node's row for a new run. It fails with
// errNoPeerAddress if another node is running and either of the two has no address for peers.
func (n *Node) register(ctx context.Context) error {
	nodes, err := n.Store.Nodes().List(ctx)
	if err != nil {
		return err
	}
	for _, other := range nodes {
		if other.ID != n.ID && other.Live() && !other.Stopped && (other.Address == "" || n.Address == "") {
			return fmt.Errorf("the node on %s is running, and %w", other.Host, errNoPeerAddress)
		}
	}
	n.run, err = n.Store.Nodes().Register(ctx, n.Host, n.Address, n.TTL)
	return err
}

// Close stops the node's goroutines and, unless the node has lapsed, records in the database that it
// has stopped. The node keeps its tenants until its row expires, so that it has time to restart.
func (n *Node) Close() {
	n.background.Close()
	if t := n.term.Load(); t != nil && t.timer.Stop() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(n.background.Context()), n.heartbeatInterval())
		defer cancel()
		if err := n.Store.Nodes().MarkStopped(ctx, n.run); err != nil {
			n.Log.Warn("cannot tell the cluster that this node stops", "error", err)
		}
	}
}
