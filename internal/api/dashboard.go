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

// isDashboardVisit reports whether r is a browser's request for the dashboard's page. Such a
// request cannot carry the token. The page may be sent without it because the page contains
// no data, and sends the token with each request that it makes.
func isDashboardVisit(r *http.Request) bool {
	return r.Method == http.MethodGet && r.URL.Path == "/" && strings.Contains(r.Header.Get("Accept"), "text/html")
}

// requireSameOrigin refuses a request that would change something if a page of another origin made the browser
// send it. Such a request has no token, unless a proxy in front of us adds it for its users.
func requireSameOrigin(next http.Handler) http.Handler {
	protection := http.NewCrossOriginProtection()
	protection.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		writeError(w, http.StatusForbidden, "cross_origin", "a page of another origin may change nothing here; use the dashboard, or call the API from a server")
	}))
	return protection.Handler(next)
}

// DashboardURL returns a link that signs a browser in to the dashboard. The
// token is in the link's fragment, which a browser does not send.
func (c Client) DashboardURL() string {
	address := c.Address
	if host, port, err := net.SplitHostPort(address); err == nil && net.ParseIP(cmp.Or(host, "::")).IsUnspecified() {
		address = net.JoinHostPort("localhost", port)
	}
	return "http://" + address + "/#" + url.Values{"token": {c.Token}}.Encode()
}
