package proxy

import (
	"net"
	"net/http"
	"net/http/httputil"
	"strings"

	"dormouse/config"
)

// rewrite aims a request at the app, and otherwise leaves it as the client sent it.
func rewrite(pr *httputil.ProxyRequest, scheme config.Scheme, address string) {
	in, out := pr.In, pr.Out
	out.URL.Scheme, out.URL.Host = "http", address
	if scheme == config.HTTPS {
		out.URL.Scheme = "https"
	}
	// ReverseProxy drops parameters that it cannot parse, and url escapes
	// characters that the client did not.
	out.URL.RawQuery = in.URL.RawQuery
	if raw := in.URL.RawPath; strings.HasPrefix(raw, "/") && !strings.HasPrefix(raw, "//") {
		out.URL.Opaque = raw
	}
	out.Trailer = in.Trailer // its values arrive after the copy was made

	h := out.Header
	for name := range h {
		if describesClient(name) {
			delete(h, name)
		}
	}
	pr.SetXForwarded()
	h["X-Real-Ip"] = h["X-Forwarded-For"]
	h.Set("X-Forwarded-Port", forwardedPort(in))

	// Past an upgrade to h2c, a client could send the app any header it liked.
	if upgrade := h["Upgrade"]; upgrade != nil && strings.Contains(strings.ToLower(upgrade[0]), "h2") {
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

// describesClient knows the headers that apps trust a proxy to set. CGI and
// its heirs read an underscore as a hyphen.
func describesClient(name string) bool {
	if !strings.HasPrefix(name, "X") {
		return false
	}
	name = strings.ToLower(strings.ReplaceAll(name, "_", "-"))
	return strings.HasPrefix(name, "x-forwarded-") || name == "x-real-ip"
}

// forwardedPort is the port that the client dialled, which a published port
// makes different from ours.
func forwardedPort(r *http.Request) string {
	if strings.Contains(r.Host, ":") {
		if _, port, err := net.SplitHostPort(r.Host); err == nil && port != "" {
			return port
		}
	}
	if r.TLS != nil {
		return "443"
	}
	return "80"
}
