package guard

import (
	"slices"

	"dormouse/config"
)

// An app behind an auth guard trusts the headers that say who has signed in,
// and cannot tell by which route a request came. So those headers are reserved
// on all of its routes, the open ones included.

// userHeaders returns the headers in which auth servers give the user's name, in order of preference.
func userHeaders() [7]string {
	return [...]string{"Remote-User", "X-Auth-Request-User", "X-Authentik-Username", "X-Forwarded-User", "X-Remote-User", "X-Webauth-User", "X-Auth-User"}
}

// isIdentityHeader reports whether apps commonly learn from this header who has signed in.
func isIdentityHeader(name string) bool {
	users := userHeaders()
	return hasNamePrefix(name, "Remote-", "X-Remote-", "X-Auth-Request-", "X-Webauth-") ||
		nameIn(name, users[:]...) ||
		nameIn(name, "X-Forwarded-Email", "X-Forwarded-Groups", "X-Forwarded-Preferred-Username") ||
		nameIn(name, "X-Authentik-Email", "X-Authentik-Groups", "X-Authentik-Name", "X-Authentik-Uid", "X-Authentik-Entitlements")
}

// isCredentialHeader reports whether a header contains proof that its receiver checks, rather than a claim that it trusts.
func isCredentialHeader(name string) bool { return nameIn(name, "Authorization", "Cookie") }

// isOrdinaryHeader reports whether clients have a use of their own for a header.
// A route may set such a header without saying anything about who has signed in.
func isOrdinaryHeader(name string) bool {
	return hasNamePrefix(name, "Accept", "Content-", "If-", "Sec-") ||
		hasNameSuffix(name, "Key", "Token", "Secret") || // the app checks these itself
		DescribesClient(name) ||
		nameIn(name, "Cache-Control", "Connection", "Host", "Origin", "Pragma", "Range", "Referer", "Upgrade", "User-Agent", "X-Requested-With")
}

// reservedHeaders is the set of headers that clients may not send to an app. It is nil for an app without an auth guard.
type reservedHeaders struct {
	// names are the headers that the app's routes reserve besides the usual identity headers.
	names []string
	// identifying is how many entries at the start of names may say who has signed in.
	identifying int
}

// contains reports whether a header is reserved, in any spelling.
func (h *reservedHeaders) contains(name string) bool {
	return h != nil && (isIdentityHeader(name) || nameIn(name, h.names...))
}

// add reserves a header, unless it is Authorization or Cookie, which clients have to be able to send.
func (h *reservedHeaders) add(name string) {
	if !h.contains(name) && !isCredentialHeader(name) {
		h.names = append(h.names, name)
	}
}

// ShareReservedHeaders takes the chains of all routes to one app, and makes each of them remove from requests the
// headers that any of them reserves, such as Remote-User. It does nothing if none of them has an auth guard.
func ShareReservedHeaders(chains ...*Chain) {
	if slices.ContainsFunc(chains, (*Chain).authenticates) {
		reserved := findReservedHeaders(chains)
		for _, c := range chains {
			c.reserved = reserved
		}
	}
}

// findReservedHeaders returns the headers that clients may not send to an app with an auth guard, given the chains of
// all its routes. They are the guards' identity headers, those that header changes make from them or make them from, and
// those that a route with an auth guard sets or adds, unless [isOrdinaryHeader] is true for them.
func findReservedHeaders(chains []*Chain) *reservedHeaders {
	reserved := new(reservedHeaders)
	var changes, guardedChanges []config.Header
	for _, c := range chains {
		for _, s := range c.stages {
			for _, name := range s.identityHeaders {
				reserved.add(name)
			}
		}
		changes = slices.Concat(changes, c.route.Request.Set, c.route.Request.Add)
		if c.authenticates() {
			guardedChanges = slices.Concat(guardedChanges, c.route.Request.Set, c.route.Request.Add)
		}
	}
	// On any of the routes, a header that names the user may be made from another header, and a third header from it.
	verified := *reserved
	for before := -1; len(reserved.names) > before; {
		before = len(reserved.names)
		for _, header := range changes {
			// A header that combines the verified name with other headers, as for a log, does not make those headers name the user.
			hasName := reserved.isSourceOf(header.Value)
			if verified.contains(header.Name) || reserved.contains(header.Name) && !hasName {
				reserved.addSources(header.Value)
			}
			if hasName {
				reserved.add(header.Name)
			}
		}
	}
	reserved.identifying = len(reserved.names)

	for _, header := range guardedChanges {
		if !isOrdinaryHeader(header.Name) {
			reserved.add(header.Name)
		}
	}
	return reserved
}

// namesUser reports whether a header says who has signed in, rather than merely being set behind a guard.
func (h *reservedHeaders) namesUser(name string) bool {
	return h != nil && (isIdentityHeader(name) || nameIn(name, h.names[:h.identifying]...))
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
