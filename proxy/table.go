package proxy

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// successorWait is how long a client whose container has vanished waits for
// the one that replaces it.
const successorWait = 2 * time.Second

// Service is what a route leads to: a [watcher.Service], or something that finds one.
// An error that is a [*Refusal] is passed on to the client.
type Service interface {
	Lease(ctx context.Context, route *config.Route) (watcher.Lease, error)
	LeaseIfAwake(ctx context.Context, route *config.Route) (watcher.Lease, error)
	LeaseQuietly(route *config.Route) (watcher.Lease, error)
	Progress() watcher.Progress
}

// Route leads to a service.
type Route struct {
	// Route must be one of those in the service's spec.
	*config.Route
	// Prefix is the start of the path that leads here. The app is not sent it, unless keepPrefix is set.
	Prefix     string
	keepPrefix bool
	// RoutingHeader, if set, is the header by which a [Resolver] chose the route, in canonical
	// form. The app gets it as it was sent, and no header that it might mistake for it.
	RoutingHeader string
	// App, if set, is shared by all routes that lead to one app. Otherwise those are
	// the routes with one Service, or without any and with one host and port.
	App      *App
	reserved *reservedHeaders
	// Service must be comparable.
	Service     Service
	ServiceName string
	Sleep       config.Sleep
	// Explain, if set, may word as a [*Refusal] the cause that has ended a lease's tenure.
	Explain func(cause error) error
	// Owner is nil unless another node may be the one to serve it.
	Owner  Owner
	toPeer bool
}

func (r *Route) urlScheme() string {
	if r.Scheme == config.HTTPS {
		return "https"
	}
	return "http"
}

func (r *Route) mayBeHTTP2() bool { return r.Scheme != config.HTTP }

// table is a set of routes. It never changes: another takes its place.
type table struct {
	hosts                 map[string]site
	ports                 map[listenKey]*port
	hasPrefixes, complete bool
	replaced              chan struct{}
}

func newTable(routes []Route, complete bool, https uint16) *table {
	t := &table{hosts: map[string]site{}, ports: map[listenKey]*port{}, complete: complete, replaced: make(chan struct{})}
	shareReservedHeaders(routes)
	for i := range routes {
		if r := &routes[i]; r.Scheme.IsHTTP() {
			t.addSite(r)
		} else {
			t.addPort(r, https)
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
	if route := t.hosts[host].match(r.URL.Path); route != nil {
		return route
	}
	if route := p.resolve(host, r, false); route != nil {
		return route
	}
	first, _, _ := strings.Cut(host, ".")
	if route := t.hosts[first].match(r.URL.Path); route != nil {
		return route
	}
	return p.resolve(host, r, true)
}

// Serves reports whether host has a listed route, and whether that names all of it.
func (p *Proxy) Serves(host string) (served, exact bool) {
	hosts := p.table.Load().hosts
	first, _, _ := strings.Cut(host, ".")
	return hosts[host] != nil || hosts[first] != nil, hosts[host] != nil
}

// Hosts lists those that have a listed route, for other nodes to pass requests on.
func (p *Proxy) Hosts() []string { return slices.Sorted(maps.Keys(p.table.Load().hosts)) }

// routeOf returns the listed route with exactly this alias, or nil.
func (t *table) routeOf(alias string) *Route {
	host, below, _ := strings.Cut(alias, "/")
	route := t.hosts[host].match("/" + below)
	if route == nil || !strings.EqualFold(route.Alias, alias) {
		return nil
	}
	return route
}

// hostName returns a Host header as routes spell it: in lower case, without a port or a final dot.
func hostName(host string) string {
	name, _ := splitHost(host)
	return strings.ToLower(strings.TrimSuffix(name, "."))
}

func splitHost(host string) (name, port string) {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		return host[:colon], host[colon+1:]
	}
	return host, ""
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
