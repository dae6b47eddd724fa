package guard

import (
	"net/http"
	"strconv"

	"dormouse/config"
	"dormouse/proxy/internal/uri"
)

// newHTTPSRedirect returns the guard that redirects plain HTTP to HTTPS, or nil if the route never redirects. It redirects a host
// that has a certificate, unless NoRedirect is set, and with redirect_http every host, as long as we or a trusted proxy serve HTTPS.
func newHTTPSRedirect(shared *Shared, route Route) *stage {
	port := shared.httpsPort
	if route.Redirect == config.RedirectNever || route.Redirect == config.RedirectByDefault && port == 0 {
		return nil
	}
	return &stage{check: func(r *Request) *Refusal {
		if r.secure {
			return nil
		}
		host := uri.HostName(r.Host)
		forced := route.Redirect == config.RedirectAlways && (port != 0 || r.ViaProxy)
		if !forced && (port == 0 || r.NoRedirect || !shared.hasCertificate(host)) {
			return nil
		}
		// A client that came to the usual port finds the usual one for HTTPS, whatever port we listen on.
		if r.port() != "80" && !r.ViaProxy && port != 443 {
			host += ":" + strconv.Itoa(int(port))
		}
		return Redirect(http.StatusPermanentRedirect, "https://"+host+r.URL.RequestURI())
	}}
}
