package proxy

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// addedHeaders is how many every request gains.
const addedHeaders = 6

// rewrite aims a request at the app, and otherwise leaves it as the client sent it.
// The body and its trailers are left to the caller.
func (x *exchange) rewrite(d *delivery, address string) {
	in, out, route := x.request, &d.request, x.route
	d.request, d.url = *in, *in.URL
	out.URL, out.Body, out.Trailer, out.Close = &d.url, nil, nil, false
	out.URL.Scheme, out.URL.Host = route.urlScheme(), address
	stripped := route.Prefix != "" && !route.keepPrefix
	if stripped {
		out.URL.Path = cmp.Or(x.path(), "/")
		out.URL.RawPath = skipDecoded(in.URL.RawPath, len(route.Prefix))
	}
	if route.AddPrefix != "" && in.URL.Path != "*" {
		if out.URL.Path = route.AddPrefix + out.URL.Path; out.URL.RawPath != "" {
			out.URL.RawPath = route.AddPrefix + out.URL.RawPath
		}
	}
	keepTarget(out.URL, in.URL.RawQuery)

	h := endToEnd(in.Header, &x.filter)
	out.Header = h
	if name := x.filter.routing; name != "" {
		h[name] = slices.Clip(in.Header[name]) // even if Connection names it
	}
	if route.toPeer {
		x.describeHop(h)
	} else {
		x.describeClient(h)
	}
	if stripped {
		outer := strings.TrimSuffix(firstItem(h.Get("X-Forwarded-Prefix")), "/") // what a trusted proxy has stripped
		h.Set("X-Forwarded-Prefix", outer+route.Prefix)
	}
	for name, values := range x.vouched {
		if hide(h, name); values != nil {
			h[name] = values
		}
	}
	x.change(h, &route.Request)
	if host := h["Host"]; host != nil {
		out.Host = host[len(host)-1]
	}

	if _, named := h["User-Agent"]; !named {
		h["User-Agent"] = nil // or net/http would name itself
	}
	if upgrade := h["Upgrade"]; upgrade != nil && carriesRequests(upgrade[0]) {
		h.Del("Upgrade")
		h.Del("Connection")
	}
	// The transport would send a POST twice on the strength of these, if it
	// found them under their canonical names.
	for _, name := range [...]string{"Idempotency-Key", "X-Idempotency-Key"} {
		if key := h[name]; key != nil {
			delete(h, name)
			h[strings.ToLower(name)] = key
		}
	}
}

// carriesRequests reports whether a list of protocols has one in which HTTP goes on, such as
// h2c. Past an upgrade to that, a client could send the app any path and any header.
func carriesRequests(protocols string) bool {
	protocols = strings.ToLower(protocols)
	return strings.Contains(protocols, "h2") || strings.Contains(protocols, "http/") || strings.Contains(protocols, "tls/")
}

// endToEnd copies those of a client's headers that the app may see.
func endToEnd(in http.Header, filter *headerFilter) http.Header {
	h := make(http.Header, len(in)+addedHeaders)
	for name, values := range in {
		if filter.passes(name) {
			h[name] = slices.Clip(values)
		}
	}
	dropHops(h)
	if httpguts.HeaderValuesContainsToken(in["Te"], "trailers") { // gRPC insists on it
		h["Te"] = []string{"trailers"}
	}
	if protocol := upgradeTo(in); protocol != "" {
		h["Connection"], h["Upgrade"] = []string{"Upgrade"}, []string{protocol}
	}
	return h
}

// skipDecoded drops what decodes to the first n bytes of a path, however the client spelt them.
func skipDecoded(raw string, n int) string {
	for ; n > 0 && raw != ""; n-- {
		if raw[0] == '%' {
			raw = raw[2:] // net/http has refused a broken escape
		}
		raw = raw[1:]
	}
	return raw
}

// keepTarget restores the path and query. url escapes characters that the client did
// not. Only a space cannot stay: HTTP/2 carries one, but it would split a request line.
func keepTarget(out *url.URL, query string) {
	out.RawQuery = strings.ReplaceAll(query, " ", "%20")
	switch raw := out.RawPath; {
	case strings.HasPrefix(raw, "//"):
		// As Opaque it would be read as a host. And url ignores a RawPath with
		// anything left to escape, which would turn %2F into a slash.
		parts := strings.Split(raw, "%")
		for i, part := range parts {
			parts[i] = (&url.URL{Path: part, RawPath: part}).EscapedPath()
		}
		out.RawPath = strings.Join(parts, "%")
	case strings.HasPrefix(raw, "/"):
		out.Opaque = strings.ReplaceAll(raw, " ", "%20")
	}
}
