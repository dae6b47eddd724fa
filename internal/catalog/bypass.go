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
	open protection = iota
	// limited routes turn some clients away, and restricted ones admit only some.
	limited
	restricted
)

func protectionOf(r *config.Route) protection {
	switch {
	case r.BasicAuth != nil, r.ForwardAuth != nil, r.Whitelist != nil && r.Whitelist.Allow != nil:
		return restricted
	case r.Whitelist != nil, r.RateLimit != nil:
		return limited
	}
	return open
}

// bypassFaults warns of each route by which a client can get round another route's guard.
// Such a route is still served, since it may be meant for a network that needs no guard.
func bypassFaults(routes []servedRoute) (faults config.Faults) {
	guarded, hosts := map[destination][]servedRoute{}, hostTable{}
	for _, r := range routes {
		if protectionOf(r.Route) != open {
			guarded[r.to] = append(guarded[r.to], r)
		}
		hosts.add(r.Route)
	}
	for _, r := range routes {
		for _, other := range guarded[r.to] {
			if b, found := hosts.findBypass(other.Route, r.Route); found {
				faults = append(faults, b.fault(r))
				break
			}
		}
	}
	return faults
}

// bypass is one place in an app, written as an alias of its guarded route and as one of a route without that guard.
type bypass struct{ guarded, unguarded string }

func (b bypass) fault(r servedRoute) config.Fault {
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

// findBypass compares two routes with one destination.
func (t hostTable) findBypass(guarded, other *config.Route) (b bypass, found bool) {
	weaker := protectionOf(other) < protectionOf(guarded)
	if !guarded.Scheme.IsHTTP() || !other.Scheme.IsHTTP() { // a port leads to every path
		return bypass{guarded.Alias, other.Alias}, weaker && !other.Bind.IsLoopback()
	}

	guardedRest, otherRest := "", ""
	if rest, ok := cutPath(appPath(guarded), appPath(other)); ok {
		otherRest = rest
		// The guard of a whole site is no substitute for that of one path, which may admit fewer.
		weaker = weaker || rest != "" && protectionOf(guarded) == restricted && !sameAccess(guarded, other)
	} else if guardedRest, ok = cutPath(appPath(other), appPath(guarded)); !ok || isException(other, guarded) {
		return b, false
	}
	b = bypass{guarded.Alias + guardedRest, other.Alias + otherRest}
	return b, weaker && t.match(b.guarded) == guarded && t.match(b.unguarded) == other
}

// appPath is the path under which the app gets a route's requests.
func appPath(r *config.Route) string {
	if r.StripPrefix {
		return r.AddPrefix
	}
	_, path := r.Match()
	return r.AddPrefix + path
}

// isException reports whether a route opens one path of a guarded short alias, under one of the hosts that it stands for.
func isException(path, guarded *config.Route) bool {
	host, below := path.Match()
	guardedHost, _ := guarded.Match()
	return below != "" && strings.HasPrefix(host, guardedHost+".") && !strings.Contains(guardedHost, ".")
}

func sameAccess(a, b *config.Route) bool {
	return reflect.DeepEqual(a.Whitelist, b.Whitelist) && reflect.DeepEqual(a.BasicAuth, b.BasicAuth) && reflect.DeepEqual(a.ForwardAuth, b.ForwardAuth)
}

// cutPath returns what follows prefix in path, if path begins with its segments in any letter case.
func cutPath(path, prefix string) (rest string, ok bool) {
	if !strings.HasPrefix(strings.ToLower(path)+"/", strings.ToLower(prefix)+"/") {
		return "", false
	}
	return path[len(prefix):], true
}

// hostTable holds HTTP routes by their aliases, in lower case.
type hostTable map[string]*config.Route

func (t hostTable) add(r *config.Route) {
	if r.Scheme.IsHTTP() {
		t[strings.ToLower(r.Alias)] = r
	}
}

// match returns the route with the longest alias that a host and a path begin with. Both callers
// start from a route of that very host, so the proxy would not go on to its first label.
func (t hostTable) match(alias string) *config.Route {
	alias = strings.ToLower(alias)
	for t[alias] == nil && strings.Contains(alias, "/") {
		alias = alias[:strings.LastIndexByte(alias, '/')]
	}
	return t[alias]
}
