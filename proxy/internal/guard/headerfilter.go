package guard

import (
	"maps"
	"net/http"
	"slices"
)

// headerFilter decides which of a client's headers an app or an auth server may see.
type headerFilter struct {
	reserved *reservedHeaders
	// trusted are the server's trusted_headers.
	trusted []string
	// routing is the header that chose the route, if one did.
	routing string
	// fromProxy is set if the request came from a proxy that may send the trusted headers.
	fromProxy bool
	// pathMatters is set if the choice of route, or a guard, depends on the request's path.
	pathMatters bool
}

// trusts reports whether the sender is trusted to send a header, in exactly this spelling.
func (f *headerFilter) trusts(name string) bool {
	return f.fromProxy && slices.Contains(f.trusted, name)
}

// isForged reports whether a header claims what its sender is not trusted to say: it is one of trusted_headers, a reserved header, or
// another spelling of the routing header, and [headerFilter.trusts] is false for it. Header variables do not get its value either.
func (f *headerFilter) isForged(name string) bool {
	switch {
	case f.trusts(name):
		return false
	case nameIn(name, f.trusted...):
		return true
	case f.routing != "" && sameName(name, f.routing):
		return name != f.routing
	}
	return f.reserved.contains(name)
}

// passes reports whether a client's header may be passed on. Unless the sender is trusted to send it, it may not if it is
// forged, describes the client as X-Forwarded-For does, or could replace a path on which routing or a guard depends.
func (f *headerFilter) passes(name string) bool {
	if f.trusts(name) {
		return true
	}
	return !DescribesClient(name) && !f.isForged(name) && (!f.pathMatters || !replacesPath(name))
}

// DescribesClient reports whether a header, such as X-Forwarded-For, is one in which a proxy tells apps about the client.
func DescribesClient(name string) bool {
	return hasNamePrefix(name, "X-Forwarded-") || sameName(name, "X-Real-Ip") || name == "Forwarded"
}

// replacesPath reports whether some apps take a header's value in place of the request's own path.
func replacesPath(name string) bool {
	return nameIn(name, "X-Original-Url", "X-Original-Uri", "X-Rewrite-Url")
}

// PassesHeader reports whether a header that the client has sent may reach the app.
func (r *Request) PassesHeader(name string) bool { return r.filter.passes(name) }

// TrailerFilter returns a function that reports whether a trailer that the client has sent may reach the app.
// Some apps merge trailers with headers, so no trailer may have the name of a header that we remove or set.
func (r *Request) TrailerFilter() func(name string) bool {
	filter, changes := r.filter, &r.chain.route.Request
	filter.fromProxy = false // a proxy in front may not have checked the trailers
	ours := slices.Concat([]string{"Host", filter.routing, r.trust.Header}, slices.Collect(maps.Keys(r.verified)), changes.Hide)
	for _, header := range changes.Set {
		ours = append(ours, header.Name)
	}
	return func(name string) bool { return filter.passes(name) && !nameIn(name, ours...) }
}

// RoutingHeader returns the name of the header that chose the request's route, or "" if none did.
func (r *Request) RoutingHeader() string { return r.filter.routing }

// sameName reports whether an app might take two header names for one. CGI and
// its successors read an underscore as a hyphen, PHP a dot too, and some servers
// every character that is neither a letter nor a digit.
func sameName(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if a[i] != b[i] && foldNameByte(a[i]) != foldNameByte(b[i]) {
			return false
		}
	}
	return true
}

// foldNameByte maps a letter to lower case, and everything but letters and digits to a hyphen.
func foldNameByte(c byte) byte {
	switch {
	case 'A' <= c && c <= 'Z':
		return c - 'A' + 'a'
	case 'a' <= c && c <= 'z', '0' <= c && c <= '9':
		return c
	}
	return '-'
}

// hasNamePrefix reports whether a header name begins with one of prefixes, in any spelling.
func hasNamePrefix(name string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return len(name) >= len(p) && sameName(name[:len(p)], p) })
}

// hasNameSuffix reports whether a header name ends with one of suffixes, in any spelling.
func hasNameSuffix(name string, suffixes ...string) bool {
	return slices.ContainsFunc(suffixes, func(s string) bool { return len(name) >= len(s) && sameName(name[len(name)-len(s):], s) })
}

// nameIn reports whether name is one of names, in any spelling.
func nameIn(name string, names ...string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return sameName(name, other) })
}

// removeHeader deletes a header from h, in every spelling that an app might take for it.
func removeHeader(h http.Header, name string) {
	maps.DeleteFunc(h, func(other string, _ []string) bool { return sameName(other, name) })
}
