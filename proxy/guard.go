package proxy

import (
	"net/http"
	"net/netip"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// guardState is what the guards have found out about a request.
type guardState struct {
	// guarded is the route whose guards it has passed.
	guarded *Route
	// checkedAt is when its route was matched, or its auth server last asked.
	checkedAt time.Time
	// counted is the rate limit that has counted it.
	counted *config.RateLimit
	filter  headerFilter
	// user is the name that a guard has verified, if one has.
	user string
	// vouched is for the app, where a name without values is removed. cookies are for the client.
	vouched http.Header
	cookies []string
}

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
	x.filter, x.user, x.vouched = x.newHeaderFilter(), "", nil
	t := x.proxy.table.Load()
	x.filter.pathMatters = t.pathMatters(x.request, route)
	if x.filter.pathMatters && t.isAmbiguous(x.request, route) {
		return badRequest("This path can be read in more than one way.")
	}
	if !route.allows(x.visit.From) {
		return new(notAllowed(route.Whitelist))
	}
	if route.RoutingHeader != "" && x.filter.isForged(route.RoutingHeader) {
		return &Refusal{Status: http.StatusForbidden, Title: "Not allowed", Detail: "This site is reached only through its proxy."}
	}
	if refusal := x.countRequest(); refusal != nil {
		return refusal
	}
	if target := x.secureURL(); target != "" { // before anyone is asked for a password
		return redirect(http.StatusPermanentRedirect, target)
	}
	if refusal := x.authenticate(); refusal != nil {
		return refusal
	}
	x.guarded = route
	return nil
}

// countRequest applies the route's rate limit, once however often the guards run.
func (x *exchange) countRequest() *Refusal {
	limit := x.route.RateLimit
	if limit == x.counted {
		return nil
	}
	if wait := x.proxy.rates.wait(limit, x.visit.From); wait > 0 {
		return &Refusal{Status: http.StatusTooManyRequests, Title: "Not so fast", Detail: "Too many requests have come from your address. Try again in a moment.", RetryAfter: wait}
	}
	x.counted = limit
	return nil
}

// authenticate applies the route's auth guards.
func (x *exchange) authenticate() *Refusal {
	if auth := x.route.BasicAuth; auth != nil {
		if refusal := x.checkPassword(auth); refusal != nil {
			return refusal
		}
	}
	if auth := x.route.ForwardAuth; auth != nil {
		x.checkedAt = time.Now()
		return x.askAuthServer(auth)
	}
	return nil
}

// recheck is for a request that has passed its guards and been given a target. If the
// container has started since, the verdict may be out of date: an auth server may read
// its rules from the labels of running containers, and the routes may have changed
// during the wait. If the request now has another route, it has to begin again there.
func (x *exchange) recheck(target *watcher.Target) (rerouted bool, refusal *Refusal) {
	if target == nil || target.ReadyAt.Before(x.checkedAt) {
		return false, nil
	}
	x.checkedAt = time.Now()
	current := x.proxy.match(x.proxy.table.Load(), x.request)
	if current != nil {
		rerouted = current.Route != x.route.Route
		x.route = current // even if it is the same, the other routes of its app may have changed
	}
	if rerouted {
		return true, nil
	}
	x.guarded = nil
	return false, x.guard()
}

// vouch has the app told something that a guard has found out, in place of what the client says.
func (x *exchange) vouch(name string, values ...string) {
	if x.vouched == nil {
		x.vouched = http.Header{}
	}
	if values != nil || x.vouched[name] == nil { // one guard's silence does not undo another's word
		x.vouched[name] = values
	}
}
