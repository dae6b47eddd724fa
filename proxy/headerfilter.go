package proxy

import (
	"slices"
)

// headerFilter decides which of a client's headers an app or an auth server may see.
type headerFilter struct {
	reserved *reservedHeaders
	// trusted are the server's trusted_headers, and fromProxy is set if the request came from a trusted proxy.
	trusted   []string
	fromProxy bool
	// routing is the header that chose the route, if one did.
	routing string
	// pathMatters is set where a route or a guard goes by the request's path.
	pathMatters bool
}

func (x *exchange) newHeaderFilter() headerFilter {
	route := x.route
	f := headerFilter{reserved: route.reserved, trusted: x.settings.TrustedHeaders, routing: route.RoutingHeader}
	if f.reserved == nil && hasAuthGuard(route.Route) { // it is a resolver's, which no table has listed
		f.reserved = reserveHeaders(route.Route)
	}
	f.fromProxy = len(f.trusted) > 0 && x.settings.Proxies.From.Contains(x.origin.peer)
	return f
}

// believes reports whether the sender is trusted with a header, in this very spelling.
func (f *headerFilter) believes(name string) bool {
	return f.fromProxy && slices.Contains(f.trusted, name)
}

// isForged reports whether a header claims what its sender is not trusted to say.
// Not even a header variable gives its value.
func (f *headerFilter) isForged(name string) bool {
	switch {
	case f.believes(name):
		return false
	case nameIn(name, f.trusted...):
		return true
	case f.routing != "" && sameName(name, f.routing):
		return name != f.routing
	}
	return f.reserved.contains(name)
}

// passes reports whether a header is passed on.
func (f *headerFilter) passes(name string) bool {
	if f.believes(name) {
		return true
	}
	return !describesClient(name) && !f.isForged(name) && (!f.pathMatters || !replacesPath(name))
}

// describesClient reports whether apps trust a proxy to set a header.
func describesClient(name string) bool {
	return hasNamePrefix(name, "X-Forwarded-") || sameName(name, "X-Real-Ip") || name == "Forwarded"
}

// replacesPath reports whether some apps take a header's value in place of the request's own path.
func replacesPath(name string) bool {
	return nameIn(name, "X-Original-Url", "X-Original-Uri", "X-Rewrite-Url")
}
