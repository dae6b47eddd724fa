package proxy

import (
	"context"
	"errors"
	"net"
	"net/netip"

	"dormouse/config"
	"dormouse/proxy/internal/upstream"
	"dormouse/watcher"
)

var errRefused = errors.New("the route's guards refuse the client")

// streamRequest asks for a connection to the app behind a TCP or UDP route, for a client that the
// guards have admitted. It is a [leaser], and as JSON it is the first message of a tunnel to a peer.
type streamRequest struct {
	Scheme     config.Scheme `json:"scheme"`
	Listen     string        `json:"listen"`
	ServerName string        `json:"serverName,omitempty"`
	What       string        `json:"what"`
	From       netip.Addr    `json:"from"`
	Quiet      bool          `json:"quiet,omitempty"`
}

// newStreamRequest returns the request for a client that came to key. what describes the client in the service's status.
func newStreamRequest(key streamKey, what string, from netip.Addr, quiet bool) streamRequest {
	return streamRequest{Scheme: key.scheme, Listen: key.address, ServerName: key.serverName, What: what, From: from, Quiet: quiet}
}

func (s streamRequest) findRoute(t *table) *Route {
	return t.streamRoute(streamKey{listenKey{s.Scheme, s.Listen}, s.ServerName})
}

// takeLease takes a lease on the route's service, and wakes it unless the client is quiet.
func (s streamRequest) takeLease(ctx context.Context, route *Route) (watcher.Lease, error) {
	if s.Quiet {
		return route.Service.LeaseQuietly(route.Route)
	}
	return route.Service.Lease(&watcher.Visit{Context: ctx, Visitor: watcher.Visitor{What: s.What, From: s.From}}, route.Route)
}

// appConn is a connection to the app behind a TCP or UDP route, or a tunnel to that app, together with its lease.
type appConn struct {
	net.Conn
	route *Route
	lease watcher.Lease
}

// release closes the connection and returns its lease.
func (c *appConn) release() {
	c.Close()
	c.lease.Return()
}

// connect wakes the app of a TCP or UDP client, unless the client is quiet, and connects to it in up to maxAttempts attempts,
// through a tunnel if a peer owns the route. With fromPeer, it fails with [ErrMoved] in place of opening another tunnel. It
// also fails if the route is gone or its guards refuse the client. The caller releases the connection.
func (p *Proxy) connect(ctx context.Context, s streamRequest, fromPeer bool) (app *appConn, err error) {
	a := acquirer{proxy: p, noRelay: fromPeer}
	route, err := s.findRoute(p.table.Load()), watcher.ErrGone
	for again := route != nil; again; {
		if !route.chain.Allows(s.From) {
			return nil, errRefused
		}
		var got acquired
		switch got, err = a.acquire(ctx, route, s); {
		case err != nil:
			again = false
		case got.retry != nil:
			route = got.retry
		case got.peer != nil:
			app, err = got.peer.openTunnel(ctx, route, s)
			a.ownerStale = errors.Is(err, ErrMoved)
			again = a.ownerStale
		default:
			app, again, err = p.dialApp(ctx, s, route, got.lease)
			again = again && a.mayRetry()
			a.retries++
		}
	}
	if err != nil {
		p.log.Debug("connection not delivered", "listen", s.Listen, "error", err)
	}
	return app, err
}

// dialApp connects to the lease's target, unless the routes have changed during the wake and now refuse
// the client. If it fails, it returns the lease, and again reports whether a new lease might succeed.
// In that case it has the target probed again.
func (p *Proxy) dialApp(ctx context.Context, s streamRequest, route *Route, lease watcher.Lease) (app *appConn, again bool, err error) {
	if current := s.findRoute(p.table.Load()); current != nil && !current.chain.Allows(s.From) {
		lease.Return()
		return nil, false, errRefused
	}
	conn, err := upstream.Dial(ctx, string(s.Scheme), lease.Target)
	if err == nil {
		return &appConn{conn, route, lease}, false, nil
	}
	// A fixed address would fail in the same way, unless its route has just been replaced.
	again = ctx.Err() == nil && (!route.isStatic() || lease.Context.Err() != nil)
	if again {
		lease.Doubt()
	}
	lease.Return()
	return nil, again, err
}
