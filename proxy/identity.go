package proxy

import (
	"slices"

	"dormouse/config"
)

// An app behind an auth guard believes the headers that say who has signed in,
// and cannot tell by which route a request came. So those headers are reserved
// on all of its routes, the open ones included.

// App stands for a program that several routes may lead to.
type App struct {
	// Disabled are those of its routes that are not served. The app still believes what their guards would say.
	Disabled []*config.Route
}

// userHeaders are those in which auth servers give the user's name, in order of preference.
func userHeaders() [7]string {
	return [...]string{"Remote-User", "X-Auth-Request-User", "X-Authentik-Username", "X-Forwarded-User", "X-Remote-User", "X-Webauth-User", "X-Auth-User"}
}

// isIdentityHeader reports whether apps commonly learn from this header who has signed in.
func isIdentityHeader(name string) bool {
	for _, prefix := range [...]string{"Remote-", "X-Remote-", "X-Auth-Request-", "X-Webauth-"} {
		if hasNamePrefix(name, prefix) {
			return true
		}
	}
	users := userHeaders()
	return nameIn(name, users[:]...) || nameIn(name, "X-Forwarded-Email", "X-Forwarded-Groups", "X-Forwarded-Preferred-Username",
		"X-Authentik-Email", "X-Authentik-Groups", "X-Authentik-Name", "X-Authentik-Uid", "X-Authentik-Entitlements")
}

// isCredentialHeader reports whether a header holds proof that its receiver checks, rather than a claim that it believes.
func isCredentialHeader(name string) bool { return nameIn(name, "Authorization", "Cookie") }

// isOrdinaryHeader reports whether clients have a use of their own for a header.
// A route may set such a header without saying anything about who has signed in.
func isOrdinaryHeader(name string) bool {
	for _, prefix := range [...]string{"Accept", "Content-", "If-", "Sec-"} {
		if hasNamePrefix(name, prefix) {
			return true
		}
	}
	for _, suffix := range [...]string{"Key", "Token", "Secret"} { // the app checks these
		if hasNameSuffix(name, suffix) {
			return true
		}
	}
	return describesClient(name) ||
		nameIn(name, "Cache-Control", "Connection", "Host", "Origin", "Pragma", "Range", "Referer", "Upgrade", "User-Agent", "X-Requested-With")
}

// reservedHeaders are those that clients may not send to an app. It is nil for an app without an auth guard.
type reservedHeaders struct {
	// names are those that the app's routes add to the usual identity headers.
	names []string
	// naming is how many of the first names may say who has signed in.
	naming int
}

func (h *reservedHeaders) contains(name string) bool {
	return h != nil && (isIdentityHeader(name) || nameIn(name, h.names...))
}

func (h *reservedHeaders) add(name string) {
	if !h.contains(name) && !isCredentialHeader(name) {
		h.names = append(h.names, name)
	}
}

func hasAuthGuard(r *config.Route) bool { return r.BasicAuth != nil || r.ForwardAuth != nil }

// reserveHeaders works out the reserved headers of the app that routes lead to.
func reserveHeaders(routes ...*config.Route) *reservedHeaders {
	if !slices.ContainsFunc(routes, hasAuthGuard) {
		return nil
	}
	reserved := new(reservedHeaders)
	for _, route := range routes {
		if route.ForwardAuth != nil {
			for _, name := range route.ForwardAuth.Headers {
				reserved.add(name)
			}
		}
	}
	// A header that names the user may be made from another, and another from it, on any of the routes.
	var changes []config.Header
	for _, route := range routes {
		changes = slices.Concat(changes, route.Request.Set, route.Request.Add)
	}
	verified := *reserved
	for before := -1; len(reserved.names) > before; {
		before = len(reserved.names)
		for _, header := range changes {
			// One that adds the verified name to other things, as for a log, does not make those a name.
			hasName := reserved.isSourceOf(header.Value)
			if verified.contains(header.Name) || reserved.contains(header.Name) && !hasName {
				reserved.addSources(header.Value)
			}
			if hasName {
				reserved.add(header.Name)
			}
		}
	}
	reserved.naming = len(reserved.names)

	for _, route := range routes {
		for _, header := range slices.Concat(route.Request.Set, route.Request.Add) {
			if hasAuthGuard(route) && !isOrdinaryHeader(header.Name) {
				reserved.add(header.Name)
			}
		}
	}
	return reserved
}

// namesUser reports whether a header says who has signed in, rather than merely being set behind a guard.
func (h *reservedHeaders) namesUser(name string) bool {
	return h != nil && (isIdentityHeader(name) || nameIn(name, h.names[:h.naming]...))
}

// addSources reserves the headers that a value is made from.
func (h *reservedHeaders) addSources(value []config.Fragment) {
	for _, f := range value {
		if f.Variable == config.VarHeader {
			h.add(f.Text)
		}
	}
}

// isSourceOf reports whether a value is made from a reserved header, or from the user's name.
func (h *reservedHeaders) isSourceOf(value []config.Fragment) bool {
	return slices.ContainsFunc(value, func(f config.Fragment) bool {
		return f.Variable == config.VarAuthUser || f.Variable == config.VarHeader && h.contains(f.Text)
	})
}

// appKey is the same for all routes to one app. One of its fields is set.
type appKey struct {
	app     *App
	address string
	service Service
}

func (r *Route) appKey() appKey {
	switch {
	case r.App != nil:
		return appKey{app: r.App}
	case r.isStatic():
		return appKey{address: r.Host + ":" + r.Target().String()}
	}
	return appKey{service: r.Service}
}

// shareReservedHeaders gives each route the reserved headers of its whole app.
func shareReservedHeaders(routes []Route) {
	apps := map[appKey][]*config.Route{}
	for _, route := range routes {
		key := route.appKey()
		if apps[key] == nil && route.App != nil {
			apps[key] = slices.Clone(route.App.Disabled)
		}
		apps[key] = append(apps[key], route.Route)
	}
	reserved := make(map[appKey]*reservedHeaders, len(apps))
	for key, ofApp := range apps {
		reserved[key] = reserveHeaders(ofApp...)
	}
	for i := range routes {
		routes[i].reserved = reserved[routes[i].appKey()]
	}
}
