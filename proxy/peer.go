package proxy

import (
	"context"
	"errors"
	"net"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// ErrMoved is the failure of a lease on a service that has passed to another node.
var ErrMoved = errors.New("another node serves it")

// Owner tells which node of a cluster serves a route. A nil peer stands for this one.
type Owner interface {
	// Known answers from memory, if it can.
	Known() (peer *Peer, ok bool)
	// Find asks afresh, and waits while the owner is lost.
	Find(ctx context.Context) (*Peer, error)
	// Forget drops what is known.
	Forget()
}

// Peer is another node.
type Peer struct {
	link Link
	// alive ends when the node is lost, and its connections with it.
	alive context.Context
	// A client keeps its version of HTTP across the link: gRPC needs 2, and upgrades 1.
	http1, http2 lane
}

// Link opens authenticated connections to a node.
type Link interface {
	// DialRequests leads to its [Proxy.ServePeers], and DialStreams to its [Proxy.ServePeerStreams].
	DialRequests(context.Context) (net.Conn, error)
	DialStreams(context.Context) (net.Conn, error)
}

// lane is a peer in the place of an app.
type lane struct {
	route  Route
	target watcher.Target
}

// NewPeer returns a peer that is used until ctx ends.
func NewPeer(ctx context.Context, address string, link Link) *Peer {
	p := &Peer{link: link, alive: ctx}
	for scheme, r := range map[config.Scheme]*lane{config.HTTP: &p.http1, config.H2C: &p.http2} {
		r.route = Route{Route: &config.Route{Scheme: scheme}, ServiceName: "node " + address, toPeer: true}
		r.target = watcher.Target{Address: address, Context: ctx, Dial: link.DialRequests}
	}
	return p
}

// peerPause spaces out the attempts at an owner that does not answer.
const peerPause = 200 * time.Millisecond

// search is one client's look for the owner of a route, over all of its attempts.
type search struct{ began time.Time }

// find waits for an owner as long as a wake may take, counted from the first attempt.
func (s *search) find(ctx context.Context, route *Route, hops int) (*Peer, error) {
	// Two wrong hops mean that the owner is changing just now, and a look that is under way may be from before.
	again := !s.began.IsZero() || hops > 1
	if s.began.IsZero() {
		s.began = time.Now()
	}
	ctx, cancel := context.WithDeadlineCause(ctx, s.began.Add(route.Sleep.WakeTimeout), watcher.ErrTimeout)
	defer cancel()
	if again {
		select {
		case <-time.After(time.Until(time.Now().Truncate(peerPause).Add(peerPause))): // in step, so that all who wait share one look
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	return route.Owner.Find(ctx)
}

// callOwner calls the route's owner, unless it reports that this node is the owner. It looks for the
// owner again whenever the call fails with [ErrMoved]. What a peer has asked for is not passed on.
func callOwner(ctx context.Context, route *Route, byPeer bool, call func(*Peer) error) (here bool, err error) {
	var search search
	for peer, known := route.Owner.Known(); ; known = false {
		if !known || byPeer && peer != nil {
			if peer, err = search.find(ctx, route, 0); err != nil {
				return false, err
			}
		}
		if peer == nil {
			return true, nil
		}
		if byPeer {
			return false, ErrMoved
		}
		if err := call(peer); !errors.Is(err, ErrMoved) {
			return false, err
		}
	}
}
