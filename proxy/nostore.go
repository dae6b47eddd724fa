package proxy

import (
	"net/http"
	"strings"
)

// enforceNoStore keeps a response that stands in for the app's out of the caches that
// "Cache-Control: no-store" does not bind. A stored one would be shown in place of the app.
func enforceNoStore(h http.Header) {
	// A service worker's cache ignores Cache-Control, and a proxy can be told to. Both refuse this.
	h.Set("Vary", "*")
	// A route's header changes may have added these for the app's responses. CDNs rank them above Cache-Control.
	for name := range h {
		switch {
		case name == "Expires", name == "X-Accel-Expires", name == "Surrogate-Control", name == "Edge-Control":
			delete(h, name)
		case strings.HasSuffix(name, "-Cache-Control"): // CDN-Cache-Control and its vendors' forms (RFC 9213)
			delete(h, name)
		}
	}
}
