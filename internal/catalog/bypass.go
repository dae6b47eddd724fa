package catalog

import (
	"fmt"
	"reflect"
	"strings"

	"dormouse/config"
)

// protection ranks routes by how few clients they admit.
type protection int

const (
	// unprotected routes admit every client.
	unprotected protection = iota
	// limited routes refuse some clients, by a deny list or a rate limit.
	limited
	// restricted routes admit only some clients, by a sign-in or an allow list.
	restricted
)

// protectionOf returns how strictly a route's guards limit its clients. Every guard but a deny list
// or a rate limit counts as restricting.
func protectionOf(r *config.Route) protection {
	level := unprotected
	for _, guard := range r.GuardNames() {
		if guard != "cidr_blacklist" && guard != "rate_limit" {
			return restricted
		}
		level = limited
	}
	return level
}

// bypassFaults returns a warning for each route by which a client can get round another route's guard.
// Such a route is still served, since it may be meant for a network that needs no guard.
func bypassFaults(routes []servedRoute) (faults config.Faults) {
	guarded, hosts := map[destination][]servedRoute{}, hostTable{}
	for _, r := range routes {
		if protectionOf(r.Route) != unprotected {
			guarded[r.to] = append(guarded[r.to], r)
		}
		if r.Scheme.IsHTTP() {
			hosts[strings.ToLower(r.Alias)] = r.Route
		}
	}
	for _, r := range routes {
		for _, other := range guarded[r.to] {
			if b, found := hosts.findBypass(other.Route, r.Route); found {
				faults = append(faults, b.warning(r))
				break
			}
		}
	}
	return faults
}

// bypass is two addresses of the same place in an app: one through a guarded route, and one through a route without that guard.
type bypass struct{ guarded, unguarded string }

// warning describes the bypass, with r as the route that lacks the guard.
func (b bypass) warning(r servedRoute) config.Fault {
	fix := fmt.Sprintf("give %s a guard too, or remove it", r.Alias)
	if b.unguarded != r.Alias {
		fix = fmt.Sprintf("add a route %s with that guard, or guard all of %s alike", b.unguarded, r.Alias)
	}
	return config.Fault{
		Severity: config.Warning, Service: r.service, Place: r.Place,
		Problem: fmt.Sprintf("%s is guarded, but %s leads to the same place", b.guarded, b.unguarded),
		Fix:     fix, Effect: "served without that guard",
	}
}

// findBypass reports whether other reaches a place that guarded protects, with a weaker guard or none.
// The two routes must have the same destination. A deliberate exception (see isException) is no
// bypass. If either route is TCP or UDP, there is also none while other listens only on loopback.
func (t hostTable) findBypass(guarded, other *config.Route) (b bypass, found bool) {
	weaker := protectionOf(other) < protectionOf(guarded)
	if !guarded.Scheme.IsHTTP() || !other.Scheme.IsHTTP() { // a TCP or UDP route reaches every path
		return bypass{guarded.Alias, other.Alias}, weaker && !other.Bind.IsLoopback()
	}

	guardedRest, otherRest := "", ""
	if rest, ok := cutPath(appPath(guarded), appPath(other)); ok {
		otherRest = rest
		// The guard of a whole site is no substitute for that of one path, which may admit fewer.
		weaker = weaker || rest != "" && protectionOf(guarded) == restricted && !sameAccess(guarded.Guards, other.Guards)
	} else if guardedRest, ok = cutPath(appPath(other), appPath(guarded)); !ok || isException(other, guarded) {
		return b, false
	}
	b = bypass{guarded.Alias + guardedRest, other.Alias + otherRest}
	return b, weaker && t.match(b.guarded) == guarded && t.match(b.unguarded) == other
}

// appPath returns the path prefix under which the app receives a route's requests.
func appPath(r *config.Route) string {
	if r.StripPrefix {
		return r.AddPrefix
	}
	_, path := r.Match()
	return r.AddPrefix + path
}

// isException reports whether route is a deliberate exception to guarded: guarded has a short alias such
// as "shop", and route serves one path of a host that this alias matches, such as "shop.example.com/hooks".
func isException(route, guarded *config.Route) bool {
	host, path := route.Match()
	guardedHost, _ := guarded.Match()
	return path != "" && strings.HasPrefix(host, guardedHost+".") && !strings.Contains(guardedHost, ".")
}

// sameAccess reports whether two routes have the same guards, apart from real_ip and rate_limit.
func sameAccess(a, b config.Guards) bool {
	a.RealIP, a.RateLimit = b.RealIP, b.RateLimit
	return reflect.DeepEqual(a, b)
}

// cutPath returns what follows prefix in path, if path begins with its segments in any letter case.
func cutPath(path, prefix string) (rest string, ok bool) {
	if !strings.HasPrefix(strings.ToLower(path)+"/", strings.ToLower(prefix)+"/") {
		return "", false
	}
	return path[len(prefix):], true
}

// hostTable contains HTTP routes by their aliases, in lower case.
type hostTable map[string]*config.Route

// match returns the route with the longest alias that is a prefix of the given host and path.
// Unlike the proxy, it does not fall back to the host's first DNS label. That is not
// needed, because each caller starts from a route that has this very host.
func (t hostTable) match(alias string) *config.Route {
	alias = strings.ToLower(alias)
	for t[alias] == nil && strings.Contains(alias, "/") {
		alias = alias[:strings.LastIndexByte(alias, '/')]
	}
	return t[alias]
}
