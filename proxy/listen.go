package proxy

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// acceptPause is the wait after a listener fails, as when descriptors run out.
const acceptPause = 100 * time.Millisecond

var errRefused = errors.New("the route's guards refuse the client")

// SetRoutes replaces the routes, no two of which may claim the same host or
// port. Open connections go on as they were, but UDP flows end with their port.
// Unless the routes are complete, an unknown host is told to try again rather
// than that it does not exist.
//
// It returns the TCP and UDP routes that could not listen. The next call tries them again.
func (p *Proxy) SetRoutes(routes []Route, complete bool) map[*config.Route]error {
	p.mu.Lock()
	defer p.mu.Unlock()
	t := newTable(routes, complete)
	close(p.table.Swap(t).replaced)

	for key, closeListener := range p.listeners {
		if t.ports[key] == nil {
			closeListener()
			delete(p.listeners, key)
		}
	}
	failed := map[*config.Route]error{}
	for key, r := range t.ports {
		if p.listeners[key] != nil || p.draining.Err() != nil {
			continue
		}
		listen := p.listenTCP
		if key.scheme == config.UDP {
			listen = p.listenUDP
		}
		if closeListener, err := listen(key); err != nil {
			failed[r.Route] = err
		} else {
			p.listeners[key] = closeListener
		}
	}
	return failed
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

// connect wakes the service that listens as key, and dials it. The caller ends the link.
func (p *Proxy) connect(ctx context.Context, key listenKey, client netip.Addr) (*link, error) {
	find := func(t *table) *Route { return t.ports[key] }
	route, err := find(p.table.Load()), watcher.ErrGone
	for attempt := 0; route != nil && attempt < maxAttempts; attempt++ {
		if !route.admits(client) {
			return nil, errRefused
		}
		var lease watcher.Lease
		if lease, err = route.Service.Lease(ctx, route.Route); err != nil {
			route = p.successor(ctx, route, err, find)
			continue
		}
		var conn net.Conn
		if conn, err = dial(ctx, string(key.scheme), lease.Target); err == nil {
			return &link{conn, route, lease}, nil
		}
		if ctx.Err() != nil { // which says nothing about the app
			lease.Return()
			break
		}
		lease.Doubt()
		lease.Return()
	}
	p.log.Debug("connection not delivered", "listen", key.address, "error", err)
	return nil, err
}
