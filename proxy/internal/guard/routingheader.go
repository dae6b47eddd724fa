package guard

import "net/http"

// newRoutingHeaderGuard returns the guard for a route that is chosen by a header. If only
// trusted proxies may send that header, it refuses the requests that come from anyone else.
func newRoutingHeaderGuard(_ *Shared, route Route) *stage {
	if route.RoutingHeader == "" {
		return nil
	}
	return &stage{check: func(r *Request) *Refusal {
		if !r.filter.isForged(route.RoutingHeader) {
			return nil
		}
		return &Refusal{Status: http.StatusForbidden, Title: "Not allowed", Detail: "This site is reached only through its proxy."}
	}}
}
