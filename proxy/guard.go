package proxy

import (
	"net/http"
	"net/netip"

	"dormouse/config"
)

// admits applies the guards that need only an address, to a TCP connection or a UDP flow.
func (p *Proxy) admits(route *Route, client netip.Addr) bool {
	return route.allows(client) && p.rates.wait(route.RateLimit, client) == 0
}

func (r *Route) allows(client netip.Addr) bool {
	return r.Whitelist == nil || r.Whitelist.Admits(client)
}

// guard applies the route's guards, and returns the answer for a client that
// they refuse. They run before the lease, so such a client wakes nothing.
func (x *exchange) guard() *Refusal {
	route := x.route
	if x.guarded == route {
		return nil
	}
	x.identify()
	x.vouched = nil
	if !route.allows(x.visit.From) {
		return new(notAllowed(route.Whitelist))
	}
	if wait := x.proxy.rates.wait(route.RateLimit, x.visit.From); wait > 0 {
		return &Refusal{Status: http.StatusTooManyRequests, Title: "Not so fast", Detail: "Too many requests have come from your address. Try again in a moment.", RetryAfter: wait}
	}
	if target := x.secureURL(); target != "" { // before anyone is asked for a password
		return redirect(http.StatusPermanentRedirect, target)
	}
	if route.BasicAuth != nil {
		if refusal := x.checkPassword(route.BasicAuth); refusal != nil {
			return refusal
		}
	}
	if route.ForwardAuth != nil {
		if refusal := x.askAuthServer(route.ForwardAuth); refusal != nil {
			return refusal
		}
	}
	x.guarded = route
	return nil
}

// vouch has the app told something that a guard has found out, in place of what
// the client says. From then on, nothing that the client says of its identity is passed on.
func (x *exchange) vouch(name string, values ...string) {
	if x.vouched == nil {
		x.vouched = http.Header{}
		for _, claimed := range config.IdentityHeaders() {
			x.vouched[claimed] = nil
		}
	}
	if values != nil || x.vouched[name] == nil { // one guard's silence does not undo another's word
		x.vouched[name] = values
	}
}
