package proxy

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/upstream"
	"dormouse/proxy/internal/uri"
)

// addedHeaders is how many headers the proxy adds to every request.
const addedHeaders = 6

// prepareRequest sets up f.attempt, with a copy of the client's request that is addressed to address, has the route's path prefixes
// stripped or added, and has the headers from requestHeaders. hops is how many nodes have relayed the request so far.
func (f *forwarder) prepareRequest(address string, history upstream.History, hops int) {
	in, out, route := f.client.request.Request, &f.attempt.Request, f.route
	f.attempt.Downstream, f.attempt.History = f, history
	*out, f.url = *in, *in.URL
	out.URL = &f.url
	out.Trailer, out.Close = nil, false
	if f.client.upload == nil {
		out.Body = nil
	}

	out.URL.Scheme, out.URL.Host = route.urlScheme(), address
	if route.stripsPrefix() {
		out.URL.Path = cmp.Or(route.pathBelowPrefix(in), "/")
		out.URL.RawPath = uri.SkipDecoded(in.URL.RawPath, len(route.Prefix))
	}
	if route.AddPrefix != "" && in.URL.Path != "*" {
		out.URL.Path = route.AddPrefix + out.URL.Path
		if out.URL.RawPath != "" {
			out.URL.RawPath = route.AddPrefix + out.URL.RawPath
		}
	}
	keepTargetAsSent(out.URL, in.URL.RawQuery)

	out.Header = f.requestHeaders(hops)
	if host := out.Header["Host"]; host != nil {
		out.Host = host[len(host)-1]
	}
}

// requestHeaders returns the headers that the app or the peer is sent: the client's headers that may pass,
// the proxy's description of the client, and what guards and middlewares add. It drops a request to upgrade
// to a protocol such as h2c. hops is how many nodes have relayed the request so far.
func (f *forwarder) requestHeaders(hops int) http.Header {
	r := &f.client.request
	h := endToEndHeaders(r)
	if f.route.isPeer {
		setHopHeaders(h, r.Request, hops)
	} else {
		r.SetForwardedHeaders(h)
	}
	if f.route.stripsPrefix() {
		outer := strings.TrimSuffix(guard.FirstItem(h.Get("X-Forwarded-Prefix")), "/") // what a trusted proxy has stripped
		h.Set("X-Forwarded-Prefix", outer+f.route.Prefix)
	}
	r.EditRequest(h)

	if _, named := h["User-Agent"]; !named {
		h["User-Agent"] = nil // or net/http would name itself
	}
	if upgrade := h["Upgrade"]; upgrade != nil && carriesRequests(upgrade[0]) {
		h.Del("Upgrade")
		h.Del("Connection")
	}
	// net/http would send a POST twice if it found one of these headers under its canonical name.
	for _, name := range [...]string{"Idempotency-Key", "X-Idempotency-Key"} {
		if key := h[name]; key != nil {
			delete(h, name)
			h[strings.ToLower(name)] = key
		}
	}
	if h["Upgrade"] != nil {
		respellWebSocketHeaders(h)
	}
	return h
}

// carriesRequests reports whether a list of protocols has one in which HTTP goes on, such as
// h2c. After an upgrade to such a protocol, a client could send the app any path and any header.
func carriesRequests(protocols string) bool {
	protocols = strings.ToLower(protocols)
	return strings.Contains(protocols, "h2") || strings.Contains(protocols, "http/") || strings.Contains(protocols, "tls/")
}

// endToEndHeaders returns a copy of the client's headers that the app may see, which always include the
// routing header. Of the hop-by-hop headers, it keeps only "Te: trailers" and a request for an upgrade.
func endToEndHeaders(r *guard.Request) http.Header {
	in := r.Header
	h := make(http.Header, len(in)+addedHeaders)
	for name, values := range in {
		if r.PassesHeader(name) {
			h[name] = slices.Clip(values)
		}
	}
	removeHopByHopHeaders(h)
	if httpguts.HeaderValuesContainsToken(in["Te"], "trailers") { // gRPC insists on it
		h["Te"] = []string{"trailers"}
	}
	if protocol := upgradeProtocol(in); protocol != "" {
		h["Connection"], h["Upgrade"] = []string{"Upgrade"}, []string{protocol}
	}
	if name := r.RoutingHeader(); name != "" {
		h[name] = slices.Clip(in[name]) // even if Connection names it
	}
	return h
}

// keepTargetAsSent makes out serialise to the path and query that the client sent, since net/url would
// escape characters that the client did not. Only a space has to be escaped: HTTP/2 carries one, but it would split a request line.
func keepTargetAsSent(out *url.URL, query string) {
	out.RawQuery = strings.ReplaceAll(query, " ", "%20")
	switch raw := out.RawPath; {
	case strings.HasPrefix(raw, "//"):
		// As Opaque it would be read as a host. And net/url ignores a RawPath with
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
