package proxy

import (
	"errors"
	"net"
	"slices"
	"time"

	"dormouse/config"
)

// listenerRetryDelay is the pause after a listener has failed to accept or to read, as when file descriptors run out.
const listenerRetryDelay = 100 * time.Millisecond

var errNoHTTPS = errors.New("there is no HTTPS listener to share, and the route names no port to listen on")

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
	unused := p.attachStaticServicesLocked(routes)
	t := newTable(routes, complete, p.https.Port, p.guards)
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
		if err := p.listenLocked(key); err != nil {
			for _, r := range port {
				failed[r.Route] = err
			}
		}
	}
	return failed
}

// attachStaticServicesLocked gives a [staticService] to each of routes that has no service. A route keeps the
// one that it had before. It returns the static services of the routes that have gone.
func (p *Proxy) attachStaticServicesLocked(routes []Route) (unused map[*config.Route]*staticService) {
	unused, p.statics = p.statics, map[*config.Route]*staticService{}
	for i, r := range routes {
		if r.Service != nil {
			continue
		}
		s := unused[r.Route]
		delete(unused, r.Route)
		if s == nil {
			s = newStaticService(p.alive, r.Route)
		}
		routes[i].Service, p.statics[r.Route] = s, s
	}
	return unused
}

// listenLocked opens a TCP or UDP port, unless it is open or the proxy is shutting down. For httpsPort it
// opens nothing, and fails if there is no HTTPS listener to share.
func (p *Proxy) listenLocked(key listenKey) error {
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

// acceptLoop passes each connection on l to serve, until l is closed.
func (p *Proxy) acceptLoop(l net.Listener, serve func(net.Conn)) {
	for {
		switch conn, err := l.Accept(); {
		case err == nil:
			serve(conn)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			p.log.Warn("cannot accept a connection", "listen", l.Addr().String(), "error", err)
			time.Sleep(listenerRetryDelay)
		}
	}
}
