package proxy

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// acceptPause is the wait after a listener fails, as when descriptors run out.
const acceptPause = 100 * time.Millisecond

var (
	errRefused = errors.New("the route's guards refuse the client")
	errNoHTTPS = errors.New("there is no HTTPS listener to share, and the route names no port to listen on")
)

// SetRoutes replaces the routes, no two of which may claim the same host or
// port. Open connections go on as they were, but UDP flows end with their port.
// Unless the routes are complete, an unknown host is told to try again rather
// than that it does not exist.
//
// A route without a service leads straight to its host.
//
// It returns the TCP and UDP routes that could not listen. The next call tries them again.
func (p *Proxy) SetRoutes(routes []Route, complete bool) map[*config.Route]error {
	p.mu.Lock()
	defer p.mu.Unlock()
	routes = slices.Clone(routes)
	unused := p.attachStatics(routes)
	t := newTable(routes, complete, p.https.Port)
	close(p.table.Swap(t).replaced)
	for _, s := range unused {
		s.end()
	}

	for key, closeListener := range p.listeners {
		if t.ports[key] == nil {
			closeListener()
			delete(p.listeners, key)
		}
	}
	failed := map[*config.Route]error{}
	for key, port := range t.ports {
		if err := p.listen(key); err != nil {
			for _, r := range port.named {
				failed[r.Route] = err
			}
			if port.other != nil {
				failed[port.other.Route] = err
			}
		}
	}
	return failed
}

// listen opens a port unless it is open. p.mu is held.
func (p *Proxy) listen(key listenKey) error {
	listen := p.listenTCP
	switch {
	case key == httpsPort && p.https.Port == 0:
		return errNoHTTPS
	case key == httpsPort, p.listeners[key] != nil, p.draining.Err() != nil:
		return nil
	case key.scheme == config.UDP:
		listen = p.listenUDP
	}
	closeListener, err := listen(key)
	if err == nil {
		p.listeners[key] = closeListener
	}
	return err
}

// link is a client's connection to the app behind a TCP or UDP route.
type link struct {
	net.Conn
	route *Route
	lease watcher.Lease
}

func (l *link) end() {
	l.Close()
	l.lease.Return()
}

// connect dials the service that s leads to, which it wakes unless the client
// is quiet. A peer's summons is not passed on. The caller ends the link.
func (p *Proxy) connect(ctx context.Context, s summons, byPeer bool) (*link, error) {
	key, client := streamKey{listenKey{s.Scheme, s.Listen}, s.ServerName}, watcher.Visitor{What: s.What, From: s.From}
	find := func(t *table) *Route { return t.stream(key) }
	route, err := find(p.table.Load()), watcher.ErrGone
	for attempt := 0; route != nil && attempt < maxAttempts; attempt++ {
		if !route.allows(client.From) {
			return nil, errRefused
		}
		if route.Owner != nil {
			if app, err := connectElsewhere(ctx, route, s, byPeer); app != nil || err != nil {
				return app, err
			}
		}
		var lease watcher.Lease
		if s.Quiet {
			lease, err = route.Service.LeaseQuietly(route.Route)
		} else {
			lease, err = route.Service.Lease(&watcher.Visit{Context: ctx, Visitor: client}, route.Route)
		}
		if err != nil {
			route = p.successor(ctx, route, err, find)
			continue
		}
		if current := find(p.table.Load()); current != nil && !current.allows(client.From) { // the routes have changed during the wake
			lease.Return()
			return nil, errRefused
		}
		var conn net.Conn
		if conn, err = dial(ctx, string(key.scheme), lease.Target); err == nil {
			return &link{conn, route, lease}, nil
		}
		if ctx.Err() != nil || route.isStatic() && lease.Context.Err() == nil { // there is nothing to find out
			lease.Return()
			break
		}
		lease.Doubt()
		lease.Return()
	}
	p.log.Debug("connection not delivered", "listen", key.address, "error", err)
	return nil, err
}
