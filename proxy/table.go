package proxy

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// successorWait is how long a client whose container has vanished waits for
// the one that replaces it.
const successorWait = 2 * time.Second

// Service is what a route leads to: a [watcher.Service], or something that finds one.
// An error that is a [*Refusal] is passed on to the client. So is the cause that ends a
// lease's tenure, which a method Explain(error) error, if there is one, gets to word first.
type Service interface {
	Lease(ctx context.Context, route *config.Route) (watcher.Lease, error)
	LeaseIfAwake(ctx context.Context, route *config.Route) (watcher.Lease, error)
	Progress() watcher.Progress
}

// Route leads to a service.
type Route struct {
	// Route must be one of those in the service's spec.
	*config.Route
	// Prefix is the start of the path, which the app is not sent.
	Prefix string
	// Service must be comparable.
	Service     Service
	ServiceName string
	Sleep       config.Sleep
}

// admits applies the route's guards. They run before the lease, so a refused
// client wakes nothing.
func (r *Route) admits(client netip.Addr) bool {
	if r.Whitelist == nil {
		return true
	}
	client = client.Unmap().WithZone("")
	for _, allowed := range r.Whitelist.Allow {
		if allowed.Contains(client) {
			return true
		}
	}
	return false
}

// listenKey identifies the socket of a TCP or UDP route.
type listenKey struct {
	scheme  config.Scheme
	address string
}

// table is a set of routes. It never changes: another takes its place.
type table struct {
	hosts    map[string]*Route
	ports    map[listenKey]*Route
	complete bool
	replaced chan struct{}
}

func newTable(routes []Route, complete bool) *table {
	t := &table{hosts: map[string]*Route{}, ports: map[listenKey]*Route{}, complete: complete, replaced: make(chan struct{})}
	for _, r := range routes {
		if r.Scheme.IsHTTP() {
			t.hosts[r.Alias] = &r
		} else {
			t.ports[listenKey{r.Scheme, r.Listen()}] = &r
		}
	}
	return t
}

// Resolver finds routes that are too many to list. host is in lower case and has
// no port. With anyHost it is asked for those that apply whatever the host.
type Resolver func(host string, r *http.Request, anyHost bool) *Route

// match finds the route for a request, from the most exact to the least.
func (p *Proxy) match(t *table, r *http.Request) *Route {
	host := hostName(r.Host)
	if route := t.hosts[host]; route != nil {
		return route
	}
	if route := p.resolve(host, r, false); route != nil {
		return route
	}
	first, _, _ := strings.Cut(host, ".")
	if route := t.hosts[first]; route != nil {
		return route
	}
	return p.resolve(host, r, true)
}

func hostName(host string) string {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host = host[:colon]
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}

// successor finds the route that has taken the place of one whose lease failed
// with err, as when a container is recreated under its waiting clients.
func (p *Proxy) successor(ctx context.Context, old *Route, err error, find func(*table) *Route) *Route {
	ctx, cancel := context.WithTimeout(ctx, successorWait)
	defer cancel()
	for {
		t := p.table.Load()
		if r := find(t); r != nil && r.Service != old.Service {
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
