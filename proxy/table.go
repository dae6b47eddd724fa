package proxy

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/puzpuzpuz/xsync/v4"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/uri"
)

// maxResolvedChains bounds the guard chains that a table keeps for a resolver's routes.
const maxResolvedChains = 1024

// Resolver finds routes that are too many to list. host is in lower case and has no port.
// With anyHost, the resolver is asked for the routes that apply whatever the host is.
type Resolver func(host string, r *http.Request, anyHost bool) *Route

// table is a set of routes. Its routes never change: another table takes its place.
type table struct {
	hosts map[string]hostRoutes
	ports map[listenKey]portRoutes
	// hasPrefixes is set if any listed route has a path prefix, and complete unless more routes are still to be found.
	hasPrefixes, complete bool
	// replaced is closed when another table has taken this one's place.
	replaced chan struct{}

	guards         *guard.Shared
	resolvedChains *xsync.Map[guard.Route, *guard.Chain]
}

// hostRoutes are the HTTP routes of one host, with the longest prefix first.
type hostRoutes []*Route

// portRoutes are the TCP or UDP routes of one socket, by TLS server name. The route without server names is under "".
type portRoutes map[string]*Route

// listenKey identifies the socket of TCP or UDP routes.
type listenKey struct {
	scheme  config.Scheme
	address string
}

// httpsPort is the key of the HTTPS listener, which TCP routes may share.
var httpsPort = listenKey{scheme: config.TCP}

// streamKey is what chooses a TCP or UDP route: the socket, and the TLS server name if there is one.
type streamKey struct {
	listenKey
	serverName string
}

// newTable indexes routes, which it keeps, and builds their guard chains. https is the HTTPS listener's port.
func newTable(routes []Route, complete bool, https uint16, guards *guard.Shared) *table {
	t := &table{
		hosts: map[string]hostRoutes{}, ports: map[listenKey]portRoutes{}, complete: complete, replaced: make(chan struct{}),
		guards: guards, resolvedChains: xsync.NewMap[guard.Route, *guard.Chain](),
	}
	chainsOfApp := map[any][]*guard.Chain{}
	for i := range routes {
		r := &routes[i]
		app := r.appKey()
		if chainsOfApp[app] == nil && r.App != nil {
			for _, disabled := range r.App.Disabled {
				chainsOfApp[app] = append(chainsOfApp[app], guard.NewChain(guards, guard.Route{Route: disabled}))
			}
		}
		r.chain = guard.NewChain(guards, guard.Route{Route: r.Route, RoutingHeader: r.RoutingHeader})
		chainsOfApp[app] = append(chainsOfApp[app], r.chain)
		if r.Scheme.IsHTTP() {
			t.addHTTPRoute(r)
		} else {
			t.addStreamRoute(r, https)
		}
	}
	for _, chains := range chainsOfApp {
		guard.ShareReservedHeaders(chains...)
	}
	return t
}

// addHTTPRoute adds r to the routes of its host, and sets its prefix if its alias has a path.
func (t *table) addHTTPRoute(r *Route) {
	host, prefix := r.Match()
	if prefix != "" {
		r.Prefix, r.keepPrefix = prefix, !r.StripPrefix
		t.hasPrefixes = true
	}
	t.hosts[host] = append(t.hosts[host], r)
	slices.SortFunc(t.hosts[host], func(a, b *Route) int { return len(b.Prefix) - len(a.Prefix) })
}

// addStreamRoute adds a TCP or UDP route. A route with TLS server names
// shares the HTTPS listener if it names no port, or that listener's port, https.
func (t *table) addStreamRoute(r *Route, https uint16) {
	key := listenKey{r.Scheme, r.Listen()}
	if len(r.ServerNames) > 0 && (r.ListenPort == 0 || r.ListenPort == https && !r.Bind.IsValid()) {
		key = httpsPort
	}
	if t.ports[key] == nil {
		t.ports[key] = portRoutes{}
	}
	for _, name := range r.ServerNames {
		t.ports[key][name] = r
	}
	if len(r.ServerNames) == 0 {
		t.ports[key][""] = r
	}
}

// chainOf returns a route's guard chain. A resolver makes a new Route for each request, so the chain of such a route is
// built at its first use and cached by its settings. The cache is emptied when it has maxResolvedChains.
func (t *table) chainOf(r *Route) *guard.Chain {
	if r.chain != nil {
		return r.chain
	}
	key := guard.Route{Route: r.Route, RoutingHeader: r.RoutingHeader}
	chain, known := t.resolvedChains.Load(key)
	if !known {
		if t.resolvedChains.Size() >= maxResolvedChains {
			t.resolvedChains.Clear()
		}
		chain = guard.NewChain(t.guards, key)
		t.resolvedChains.Store(key, chain)
	}
	return chain
}

// match returns the route for an HTTP request, or nil. It tries the listed routes of the whole host, the
// resolver's for that host, the listed routes of the host's first label, and the resolver's for any host.
func (t *table) match(r *http.Request, resolve Resolver) *Route {
	host := uri.HostName(r.Host)
	if route := t.hosts[host].match(r.URL.Path); route != nil {
		return route
	}
	if route := resolve(host, r, false); route != nil {
		return route
	}
	if route := t.hosts[firstLabel(host)].match(r.URL.Path); route != nil {
		return route
	}
	return resolve(host, r, true)
}

// match returns the route with the longest prefix that matches path, or nil.
func (routes hostRoutes) match(path string) *Route {
	if i := slices.IndexFunc(routes, func(r *Route) bool { return r.matchesPath(path) }); i >= 0 {
		return routes[i]
	}
	return nil
}

// firstLabel returns the part of a host name before its first dot.
func firstLabel(host string) string {
	first, _, _ := strings.Cut(host, ".")
	return first
}

// routeByAlias returns the listed HTTP route with exactly this alias, or nil.
func (t *table) routeByAlias(alias string) *Route {
	host, below, _ := strings.Cut(alias, "/")
	route := t.hosts[host].match("/" + below)
	if route == nil || !strings.EqualFold(route.Alias, alias) {
		return nil
	}
	return route
}

// streamRoute returns the TCP or UDP route for key, or nil. An exact server name
// comes before a wildcard, and that before the route without server names.
func (t *table) streamRoute(key streamKey) *Route {
	port := t.ports[key.listenKey]
	_, parent, _ := strings.Cut(key.serverName, ".")
	return cmp.Or(port[key.serverName], port["*."+parent], port[""])
}

// Serves reports whether the route table has an HTTP route for host, and whether that route names the whole
// host rather than its first label. It does not ask the resolver.
func (p *Proxy) Serves(host string) (served, exact bool) {
	hosts := p.table.Load().hosts
	return hosts[host] != nil || hosts[firstLabel(host)] != nil, hosts[host] != nil
}

// Hosts returns the sorted hosts and short aliases of the route table's HTTP routes, so that other nodes can relay requests for them.
func (p *Proxy) Hosts() []string { return slices.Sorted(maps.Keys(p.table.Load().hosts)) }
