// Package cluster makes one dormouse of several nodes that share a PostgreSQL.
//
// Each tenant, and each engine that several nodes reach, has one owner. What a
// node owns expires with the node's own row, so one renewal keeps all of it.
// A node that cannot renew lapses before that row expires: its term ends, and
// with it everything that it was serving.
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
	"golang.org/x/sync/singleflight"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

// A node renews so many times in one ownership time, and lapses one such beat before it expires.
const beats = 5

// ErrLapsed is a node that has not renewed its row in time.
var ErrLapsed = fmt.Errorf("%w: this node has lost touch with it, and serves no tenant until it is back", store.ErrUnavailable)

// Options describe a node.
type Options struct {
	// Store has to act as the node ID.
	Store    *store.Store
	ID, Host string
	// Listener is where peers reach it, and Address how they dial that. A node without them has to be alone.
	Listener net.Listener
	Address  string
	// TTL is how long it keeps what it owns without renewing.
	TTL time.Duration
	// Fail is told why the node cannot go on. It must not block.
	Fail func(error)
	Log  *slog.Logger
}

// Node is this process, as a member of the cluster.
type Node struct {
	Options
	run  int64
	link *link

	ctx     context.Context
	cancel  context.CancelFunc
	working sync.WaitGroup

	term     atomic.Pointer[term]
	draining atomic.Bool
	// turns keeps owning and disowning one key apart.
	turns *xsync.Map[store.Key, chan struct{}]
	// owners remembers who has what we do not.
	owners  *xsync.Map[store.Key, sighting]
	lookups singleflight.Group
	waiting atomic.Int64
	hosts   atomic.Pointer[map[string][]*Peer]
	// surveyed are the peers whose hosts those are.
	surveyed []*Peer

	mu     sync.Mutex
	peers  map[string]*Peer
	shares []*SharedEngine
}

// term is a stretch of time in which the node's row has never expired.
type term struct {
	ctx context.Context
	end context.CancelCauseFunc
	// until is when it lapses, unless it is renewed.
	until atomic.Pointer[time.Time]
	timer *time.Timer
	deeds *xsync.Map[store.Key, *deed]
	// graceUntil is how long it leaves expired nodes alone: an outage that it has seen, they may have too.
	graceUntil time.Time
}

// live also looks at the clock: after the process has been suspended, a request may come before the timer.
func (t *term) live() bool { return t.ctx.Err() == nil && time.Now().Before(*t.until.Load()) }

// Join enrols the node, and keeps its row renewed until Close.
func Join(ctx context.Context, options Options) (*Node, error) {
	n := &Node{
		Options: options, peers: map[string]*Peer{},
		turns: xsync.NewMap[store.Key, chan struct{}](), owners: xsync.NewMap[store.Key, sighting](),
	}
	n.ctx, n.cancel = context.WithCancel(context.WithoutCancel(ctx))
	n.hosts.Store(new(map[string][]*Peer))
	if err := n.join(ctx); err != nil {
		n.Close()
		return nil, fmt.Errorf("join the cluster: %w", err)
	}
	n.working.Go(n.beatUntilClosed)
	return n, nil
}

func (n *Node) join(ctx context.Context) (err error) {
	if n.link, err = newLink(ctx, n.Store); err != nil {
		return err
	}
	var began time.Time
	// What stands in the way may be a process that has died, and will expire.
	for giveUp := time.Now().Add(n.TTL + n.beat()); ; {
		if began, err = time.Now(), n.mayJoin(ctx); err == nil {
			n.run, err = n.Store.Register(ctx, n.Host, n.Address, n.TTL)
		}
		if !errors.Is(err, store.ErrDuplicateNode) && !errors.Is(err, errAlone) || began.After(giveUp) || syncx.Sleep(ctx, n.beat()/2) != nil {
			break
		}
	}
	if errors.Is(err, store.ErrDuplicateNode) {
		return twin(err)
	} else if err != nil {
		return err
	}
	if err := n.beginTerm(ctx, began); err != nil {
		return err
	}
	if n.Listener != nil {
		n.working.Go(func() { n.link.serve(n.ctx, n.Listener) })
	}
	return n.survey(ctx)
}

var errAlone = errors.New("nodes that share a database have to reach each other; give each of them --peer ADDR")

func twin(err error) error {
	return fmt.Errorf("%w; each node needs a data directory of its own, and not a copy of another's", err)
}

func (n *Node) mayJoin(ctx context.Context) error {
	nodes, err := n.Store.Nodes(ctx)
	for _, other := range nodes {
		if other.ID != n.ID && other.Live() && !other.Stopped && (other.Address == "" || n.Address == "") {
			return fmt.Errorf("the node on %s is running, and %w", other.Host, errAlone)
		}
	}
	return err
}

// Close ends the node's run. Its tenants stay its own until its row expires, for it to restart.
func (n *Node) Close() {
	n.cancel()
	n.working.Wait()
	if t := n.term.Load(); t != nil && t.timer.Stop() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(n.ctx), n.beat())
		defer cancel()
		if err := n.Store.Stop(ctx, n.run); err != nil {
			n.Log.Warn("cannot tell the cluster that this node stops", "error", err)
		}
	}
}

// Live reports whether the node may serve what it owns.
func (n *Node) Live() bool { return n.term.Load().live() }

func (n *Node) inGrace() bool { return time.Now().Before(n.term.Load().graceUntil) }

func (n *Node) beat() time.Duration { return n.TTL / beats }

// beginTerm follows a write of the node's row that set out at began.
func (n *Node) beginTerm(ctx context.Context, began time.Time) error {
	deeds, err := n.Store.OwnerRecords(ctx)
	if err != nil {
		return err
	}
	t := &term{deeds: xsync.NewMap[store.Key, *deed]()}
	if n.term.Load() != nil {
		t.graceUntil = began.Add(2 * n.beat())
	}
	for _, d := range deeds {
		t.deeds.Store(d.Key, &deed{OwnerRecord: d, since: began})
	}
	t.ctx, t.end = context.WithCancelCause(context.WithoutCancel(n.ctx))
	t.until.Store(new(began.Add(n.TTL - n.beat())))
	t.timer = time.AfterFunc(time.Until(*t.until.Load()), func() { n.lapse(t) })
	n.term.Store(t)
	return nil
}

func (n *Node) lapse(t *term) {
	t.end(ErrLapsed)
	n.Log.Error("cannot renew this node's row; it serves no tenant until it reaches the database again")
	n.recastShares()
}

func (n *Node) beatUntilClosed() {
	for wait, failing := n.beat(), false; syncx.Sleep(n.ctx, wait) == nil; {
		err := n.renew()
		if errors.Is(err, store.ErrDuplicateNode) {
			n.Fail(twin(err))
			return
		}
		if err != nil && !failing && n.ctx.Err() == nil {
			n.Log.Warn("a renewal of this node's row failed", "error", err)
		}
		if wait, failing = n.beat(), err != nil; failing {
			wait /= beats
		}
	}
}

// renew extends the term, or begins another if it has ended.
func (n *Node) renew() error {
	ctx, cancel := context.WithTimeout(n.ctx, n.beat())
	defer cancel()
	t, began := n.term.Load(), time.Now()
	if t.live() {
		err := n.Store.Renew(ctx, n.run, n.TTL)
		if err == nil && t.timer.Stop() {
			t.until.Store(new(began.Add(n.TTL - n.beat())))
			t.timer.Reset(time.Until(*t.until.Load()))
			return nil
		} else if err != nil && !errors.Is(err, store.ErrExpired) {
			return err
		}
	}
	if t.timer.Stop() { // the database's clock has jumped, or ours has stood still
		n.lapse(t)
	}
	<-t.ctx.Done()
	if err := n.Store.Revive(ctx, n.run, n.TTL); err != nil {
		return err
	}
	if err := n.beginTerm(ctx, began); err != nil {
		return err
	}
	n.Log.Info("this node has reached the database again")
	n.recastShares()
	return nil
}
