package api

import (
	"cmp"
	"net"
	"net/http"
	"net/url"
	"strings"

	"dormouse/web"
)

func serveDashboard(w http.ResponseWriter, _ *http.Request) { web.ServeDashboard(w, http.StatusOK) }

// opensDashboard tells a browser's visit, which cannot carry the token. It is
// refused like any other request, but with the dashboard as the body: that holds
// no data, and sends the token with each request that it makes.
func opensDashboard(r *http.Request) bool {
	return r.Method == http.MethodGet && r.URL.Path == "/" && strings.Contains(r.Header.Get("Accept"), "text/html")
}

// requireSameOrigin refuses changes that another site asks a browser for. Such
// a request has no token, unless a proxy in front of us adds it for its users.
func requireSameOrigin(next http.Handler) http.Handler {
	protection := http.NewCrossOriginProtection()
	protection.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fail(w, http.StatusForbidden, "cross_origin", "a page of another origin may change nothing here; use the dashboard, or call the API from a server")
	}))
	return protection.Handler(next)
}

// DashboardURL returns a link that signs a browser in. The token is in its
// fragment, which a browser sends to nobody.
func (c Client) DashboardURL() string {
	address := c.Address
	if host, port, err := net.SplitHostPort(address); err == nil && net.ParseIP(cmp.Or(host, "::")).IsUnspecified() {
		address = net.JoinHostPort("localhost", port)
	}
	return "http://" + address + "/#" + url.Values{"token": {c.Token}}.Encode()
}
