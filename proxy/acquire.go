package proxy

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/internal/syncx"
	"dormouse/watcher"
)

const (
	// maxAttempts bounds the attempts to reach an app for one client, on its route and on those that replace it.
	maxAttempts = 8
	// maxHops bounds how often a request is relayed while its owner keeps changing. Each hop after the first follows a new search.
	maxHops = 8
	// successorTimeout is how long a client whose container has vanished waits for the container that replaces it.
	successorTimeout = 2 * time.Second
	// searchInterval is the time between two searches for an owner that is unreachable.
	searchInterval = 200 * time.Millisecond
)

// errResponded is what a [leaser] returns if it has responded to its client in place of taking a lease.
var errResponded = errors.New("the client has had its response")

// A leaser is what needs a lease on a service: an HTTP request, a TCP or UDP client, or a call to an auth server.
type leaser interface {
	// findRoute returns the leaser's route in t, or nil.
	findRoute(t *table) *Route
	// takeLease takes a lease on the route's service, which this node owns.
	takeLease(ctx context.Context, route *Route) (watcher.Lease, error)
}

// acquirer is the one way from a route to a lease or a peer. It serves one [leaser], over all of its attempts.
type acquirer struct {
	proxy *Proxy
	// client is the HTTP request whose client may leave during a search for the owner, or nil.
	client *downstream
	// retries counts the attempts before the current one. Searches for the owner have a time limit instead, and do not count.
	retries int
	// hops counts the nodes that have relayed an HTTP request to this one.
	hops int
	// noRelay is set if the leaser cannot be passed to a peer.
	noRelay bool
	// ownerStale is set if the node that was taken for the owner has turned out to be wrong or unreachable.
	ownerStale bool
	// searchBegan is nil until the first search for the owner.
	searchBegan *time.Time
}

// acquired is the result of [acquirer.acquire]. Exactly one of its fields is set.
type acquired struct {
	// lease is on this node. The caller has to return it.
	lease watcher.Lease
	// peer owns the route. If it cannot be reached, the caller sets ownerStale and acquires again.
	peer *Peer
	// retry is the route whose guards the caller has to apply before it acquires again.
	retry *Route
}

// acquire finds the node that owns route, and takes a lease if that is this node. If the service moves to another node
// during the wait, or the route is replaced and maxAttempts allows another attempt, it returns the route to try next. With
// noRelay, it fails with [ErrMoved] in place of returning a peer. The caller has applied the route's guards.
func (a *acquirer) acquire(ctx context.Context, route *Route, l leaser) (acquired, error) {
	peer, err := a.findOwner(ctx, route)
	if peer != nil || err != nil {
		return acquired{peer: peer}, err
	}
	lease, err := l.takeLease(ctx, route)
	switch {
	case err == nil, errors.Is(err, errResponded):
		return acquired{lease: lease}, err
	case errors.Is(err, ErrMoved) && route.Owner != nil:
		a.ownerStale = true
		return acquired{retry: route}, nil
	}
	if next := a.findSuccessor(ctx, route, l, err); next != nil && a.mayRetry() {
		a.retries++
		return acquired{retry: next}, nil
	}
	return acquired{}, err
}

// mayRetry reports whether the limit on attempts allows another.
func (a *acquirer) mayRetry() bool { return a.retries+1 < maxAttempts }

// knownOwner returns, from memory, the peer that owns route, or nil if this node does. known is false if a search is needed: the
// owner is not remembered, is marked as stale, or is a peer although the request came from a peer or cannot be relayed.
func (a *acquirer) knownOwner(route *Route) (peer *Peer, known bool) {
	if route.Owner == nil {
		return nil, true
	}
	peer, known = route.Owner.Known()
	// What a peer has sent here is passed on only after a search, since one of the two nodes is mistaken.
	if !known || a.ownerStale || peer != nil && (a.hops > 0 || a.noRelay) {
		return nil, false
	}
	return peer, true
}

// findOwner returns the peer that owns route, or nil if this node does. Unless the owner is known, it searches and
// clears ownerStale, and has the response tell a peer that sent the request to forget the owner. It fails
// if the search does, or if it finds a peer and noRelay or maxHops forbids a relay.
func (a *acquirer) findOwner(ctx context.Context, route *Route) (*Peer, error) {
	if peer, known := a.knownOwner(route); known {
		return peer, nil
	}
	if a.hops > 0 {
		a.client.Header().Set(staleHeader, "1")
	}
	peer, err := a.searchOwner(ctx, route)
	a.ownerStale = false
	switch {
	case err != nil, peer == nil:
	case a.noRelay:
		return nil, ErrMoved
	case a.hops >= maxHops:
		err = fmt.Errorf("%w: its owner has changed %d times under one request", watcher.ErrUnavailable, a.hops)
	}
	if err == nil {
		return peer, nil
	}
	if ctx.Err() == nil {
		a.proxy.log.Warn("cannot find a route's owner", "service", route.ServiceName, "error", err)
	}
	return nil, err
}

// searchOwner asks the cluster for the route's owner. A repeated search first pauses for up to searchInterval. All searches
// of one leaser together may take the route's wake timeout, after which they fail with [watcher.ErrTimeout].
func (a *acquirer) searchOwner(ctx context.Context, route *Route) (*Peer, error) {
	defer a.client.watchWhileHeld()()
	// After two wrong hops the owner is changing just now, and a search that is under way may have an outdated result.
	pause := a.searchBegan != nil || a.hops > 1
	if a.searchBegan == nil {
		a.searchBegan = new(time.Now())
	}
	ctx, cancel := context.WithDeadlineCause(ctx, a.searchBegan.Add(route.Sleep.WakeTimeout), watcher.ErrTimeout)
	defer cancel()
	// All who wait pause until the same tick, so that they share one search.
	if pause && syncx.Sleep(ctx, time.Until(time.Now().Truncate(searchInterval).Add(searchInterval))) != nil {
		return nil, context.Cause(ctx)
	}
	return route.Owner.Find(ctx)
}

// findSuccessor returns the route to another service that has replaced old, whose lease failed with
// err, or nil. If the service is gone, as when a container is recreated, it waits briefly for such a route.
func (a *acquirer) findSuccessor(ctx context.Context, old *Route, l leaser, err error) *Route {
	ctx, cancel := context.WithTimeout(ctx, successorTimeout)
	defer cancel()
	for {
		t := a.proxy.table.Load()
		if r := l.findRoute(t); r != nil && r.Service != old.Service {
			return r
		}
		if !errors.Is(err, watcher.ErrGone) {
			return nil
		}
		select {
		case <-t.replaced:
		case <-ctx.Done():
			return nil
		}
	}
}
