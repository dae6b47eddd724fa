package proxy

import (
	"cmp"
	"net/http"
	"net/netip"
	"reflect"
	"strings"
)

// A guard and the app behind it have to read a request alike. Requests reach
// the app as they were sent, so one that can be read in two ways is refused.

func badRequest(detail string) *Refusal {
	return &Refusal{Status: http.StatusBadRequest, Title: "Bad request", Detail: detail}
}

// checkForm refuses a request without one clear host and path, whatever its route.
func checkForm(r *http.Request) *Refusal {
	if !isValidHost(r.Host) {
		return badRequest("The host of this request is not a host name or an address.")
	}
	for _, host := range r.Header["Host"] { // HTTP/2 can have it beside :authority
		if !isValidHost(host) || !strings.EqualFold(host, r.Host) {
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

// isValidHost accepts a name or an IP address, each with an optional port, or no host at all.
// net/http accepts much more, and in HTTP/2 anything.
func isValidHost(host string) bool {
	name, port := splitHost(host)
	if strings.TrimLeft(port, "0123456789") != "" {
		return false
	}
	if inner, bracketed := strings.CutPrefix(name, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		ip, err := netip.ParseAddr(inner)
		return closed && err == nil && ip.Is6() && ip.Zone() == ""
	}
	for i := range len(name) {
		c := name[i]
		endsLabel := c == '.' && i > 0 && name[i-1] != '.'
		if !endsLabel && !isAlphanumeric(c) && c != '-' && c != '_' {
			return false
		}
	}
	return true
}

func isAlphanumeric(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
}

// pathMatters reports whether a request's path decides on its route or its guards, or has to stay under a prefix.
// An auth server may have rules for paths.
func (t *table) pathMatters(r *http.Request, route *Route) bool {
	if route.Prefix != "" || route.AddPrefix != "" || route.ForwardAuth != nil {
		return true
	}
	if !t.hasPrefixes {
		return false
	}
	sites := t.sitesOf(hostName(r.Host))
	return sites[0].isDivided() || sites[1].isDivided()
}

// isAmbiguous reports whether an app might read the path of a request for route
// as another route's, or as one outside the route's prefix.
func (t *table) isAmbiguous(r *http.Request, route *Route) bool {
	if strings.Contains(r.RequestURI, "#") { // most apps cut the target there, and some do not
		return true
	}
	raw := r.URL.RawPath
	if raw == "" {
		raw = r.URL.EscapedPath()
	}
	below := skipDecoded(raw, len(route.Prefix))
	prefix := raw[:len(raw)-len(below)]
	if prefix != route.Prefix && t.isPrefixInDoubt(r, route, prefix) {
		return true
	}
	if route.Prefix != "" && below != "" && below[0] != '/' { // an escaped slash, at which some apps do not divide
		return true
	}
	if isPlainPath(raw) {
		return false
	}

	segments := possibleSegments(raw)
	if route.Prefix != "" && !route.keepPrefix {
		segments = append(possibleSegments(prefix), possibleSegments(cmp.Or(below, "/"))...) // the app's path begins anew
	}
	if segments.hasDots() { // there are too many ways to resolve them, and browsers send none
		return true
	}
	for _, site := range t.sitesOf(hostName(r.Host)) {
		for _, other := range site {
			if other.matches(r.URL.Path) { // those that follow would lose to it in any reading
				return false
			}
			if segments.mayBeginWith(other.Prefix) {
				return true
			}
		}
	}
	return false
}

// isPrefixInDoubt is for a request that spells its route's prefix with escapes, or in another case.
// To an app that compares bytes, /HEALTH is not the open path /health but a part of the guarded host.
func (t *table) isPrefixInDoubt(r *http.Request, route *Route, spelling string) bool {
	if strings.Count(spelling, "/") != strings.Count(route.Prefix, "/") {
		return true
	}
	if !route.keepPrefix {
		return false
	}
	for _, site := range t.sitesOf(hostName(r.Host)) {
		for _, other := range site {
			if other.matches(r.URL.Path) && !route.hasGuardsOf(other) {
				return true
			}
		}
	}
	return false
}

// hasGuardsOf reports whether r has each guard by which other decides who may pass.
func (r *Route) hasGuardsOf(other *Route) bool {
	return (other.Whitelist == nil || reflect.DeepEqual(other.Whitelist, r.Whitelist)) &&
		(other.BasicAuth == nil || reflect.DeepEqual(other.BasicAuth, r.BasicAuth)) &&
		(other.ForwardAuth == nil || reflect.DeepEqual(other.ForwardAuth, r.ForwardAuth))
}
