package proxy

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/uri"
)

// A guard and the app behind it have to read a request alike. Requests reach
// the app as they were sent, so a request that can be read in two ways is refused.

// checkHostAndTarget returns a refusal for a request without exactly one valid host, or whose target is no path. Otherwise it returns nil.
func checkHostAndTarget(r *http.Request) *guard.Refusal {
	if !uri.IsValidHost(r.Host) {
		return badRequest("The host of this request is not a host name or an address.")
	}
	for _, host := range r.Header["Host"] { // HTTP/2 can have it beside :authority
		if !uri.IsValidHost(host) || !strings.EqualFold(host, r.Host) {
			return badRequest("This request names more than one host.")
		}
	}
	isPath := strings.HasPrefix(r.URL.Path, "/")
	isBareURL := r.URL.Path == "" && r.URL.Opaque == "" && r.URL.Scheme != "" // as http://example.com is
	isWholeServer := r.URL.Path == "*" && r.Method == http.MethodOptions
	if !isPath && !isBareURL && !isWholeServer {
		return badRequest("The target of this request is not a path.")
	}
	return nil
}

// pathMatters reports whether the choice of a request's route, or the decision of
// its guards, depends on its path, or whether that path has to stay under a prefix.
func (t *table) pathMatters(r *http.Request, route *Route) bool {
	if route.Prefix != "" || route.AddPrefix != "" || t.chainOf(route).ReadsPath() {
		return true
	}
	if !t.hasPrefixes {
		return false
	}
	host := uri.HostName(r.Host)
	hasPrefix := func(routes hostRoutes) bool { return len(routes) > 0 && routes[0].Prefix != "" } // the longest is first
	return hasPrefix(t.hosts[host]) || hasPrefix(t.hosts[firstLabel(host)])
}

// listedRoutesFor returns the table's own routes, not a resolver's, for a request's whole host and then for the host's first label.
func (t *table) listedRoutesFor(r *http.Request) hostRoutes {
	host := uri.HostName(r.Host)
	return slices.Concat(t.hosts[host], t.hosts[firstLabel(host)])
}

// isAmbiguous reports whether an app might read the path of a request for route
// as another route's, or as one outside the route's prefix. A "#" or a dot segment always counts as ambiguous.
func (t *table) isAmbiguous(r *http.Request, route *Route) bool {
	if strings.Contains(r.RequestURI, "#") { // most apps cut the target there, and some do not
		return true
	}
	raw := r.URL.RawPath
	if raw == "" {
		raw = r.URL.EscapedPath()
	}
	below := uri.SkipDecoded(raw, len(route.Prefix))
	prefix := raw[:len(raw)-len(below)]
	if prefix != route.Prefix && t.isPrefixAmbiguous(r, route, prefix) {
		return true
	}
	if route.Prefix != "" && below != "" && below[0] != '/' { // an escaped slash, at which some apps do not divide
		return true
	}
	if uri.IsPlainPath(raw) {
		return false
	}

	segments := uri.PossibleSegments(raw)
	if route.stripsPrefix() {
		segments = append(uri.PossibleSegments(prefix), uri.PossibleSegments(cmp.Or(below, "/"))...) // the app's path begins anew
	}
	if segments.HasDots() { // there are too many ways to resolve dot segments, and browsers send none
		return true
	}
	for _, other := range t.listedRoutesFor(r) {
		if other.matchesPath(r.URL.Path) { // the routes that follow would lose to this one in any reading
			return false
		}
		if segments.MayBeginWith(other.Prefix) {
			return true
		}
	}
	return false
}

// isPrefixAmbiguous reports whether a request that spells its route's prefix with escapes, or in another
// letter case, might get round a guard. That is so if it escapes a slash, or if another matching route has more guards.
// To an app that compares bytes, /HEALTH is not the open path /health but a part of the guarded host.
func (t *table) isPrefixAmbiguous(r *http.Request, route *Route, spelling string) bool {
	if strings.Count(spelling, "/") != strings.Count(route.Prefix, "/") {
		return true
	}
	return route.keepPrefix && slices.ContainsFunc(t.listedRoutesFor(r), func(other *Route) bool {
		return other.matchesPath(r.URL.Path) && !t.chainOf(route).Includes(other.chain)
	})
}
