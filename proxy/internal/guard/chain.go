// Package guard has the stages that a request passes before it may take a lease: guards,
// which can refuse a client, and middlewares, which change headers. Since guards run
// before the lease, a client that they refuse wakes nothing. The rate limiter and the
// password checker each have a lock, which is never held across I/O or together with the other.
//
// To add a stage, write its constructor in a new file, and list it in [constructors].
package guard

import (
	"net/http"
	"net/netip"
	"reflect"
	"slices"

	"dormouse/config"
)

// A constructor returns a stage as a route has configured it, or nil if the route does not use it.
type constructor func(*Shared, Route) *stage

// constructors returns the table of all guards and middlewares, in the order in which they run.
func constructors() []constructor {
	return []constructor{
		newAddressList,
		newRoutingHeaderGuard,
		newRateLimit,
		newHTTPSRedirect, // before anyone is asked for a password
		newBasicAuth,
		newForwardAuth,
		newHeaderChanges,
	}
}

// stage is one guard or middleware of one route. It sets only the fields that it needs.
type stage struct {
	// check returns the response for an HTTP request that may not pass, and otherwise nil.
	// It runs again for the same request after a wake, and when the request changes routes.
	check func(*Request) *Refusal
	// allows reports whether a TCP or UDP client may pass. It is called for every datagram, and must not count.
	allows func(client netip.Addr) bool
	// count is called once for each new TCP connection or UDP flow, and reports whether it may pass.
	count func(client netip.Addr) bool
	// editRequest changes the headers that the app is sent, and editResponse the headers that the client is sent.
	editRequest, editResponse func(*Request, http.Header)

	// access is the guard's settings, if they decide who may pass. See [Chain.Includes].
	access any
	// readsPath is set if the guard's decision may depend on the request's path.
	readsPath bool
	// authenticates is set if the guard tells the app who has signed in.
	// identityHeaders are the headers in which it does so, besides the usual ones.
	authenticates   bool
	identityHeaders []string
}

// Route is the part of a route that its chain is built from.
type Route struct {
	*config.Route
	// RoutingHeader, if set, is the request header that chose the route.
	RoutingHeader string
}

// Shared is the state that the chains of one proxy have in common. It outlasts a change of routes.
type Shared struct {
	httpsPort      uint16
	hasCertificate func(host string) bool
	rates          rateLimiter
	passwords      *passwordChecker
}

// NewShared returns the state for a proxy that serves HTTPS on httpsPort, which is zero if it serves none.
func NewShared(httpsPort uint16, hasCertificate func(host string) bool) *Shared {
	return &Shared{httpsPort: httpsPort, hasCertificate: hasCertificate, passwords: newPasswordChecker()}
}

// Chain is the list of stages that one route uses. It is built once, and serves all of the route's clients.
type Chain struct {
	route    Route
	stages   []*stage
	reserved *reservedHeaders
}

// NewChain builds the stages that a route uses, in the order of [constructors]. If one of them is an auth guard,
// the chain also reserves the headers that say who has signed in, so that clients cannot send them.
func NewChain(shared *Shared, route Route) *Chain {
	c := &Chain{route: route}
	for _, construct := range constructors() {
		if s := construct(shared, route); s != nil {
			c.stages = append(c.stages, s)
		}
	}
	ShareReservedHeaders(c)
	return c
}

// EmptyChain returns a chain without stages, for a route whose guards another node applies.
func EmptyChain() *Chain { return &Chain{route: Route{Route: new(config.Route)}} }

// Allows reports whether the guards let a TCP or UDP client pass. It counts nothing against a rate limit.
func (c *Chain) Allows(client netip.Addr) bool {
	return !slices.ContainsFunc(c.stages, func(s *stage) bool { return s.allows != nil && !s.allows(client) })
}

// Admit is like [Chain.Allows] for a new TCP connection or UDP flow, which also has to pass the rate limit and counts against it.
func (c *Chain) Admit(client netip.Addr) bool {
	return c.Allows(client) && !slices.ContainsFunc(c.stages, func(s *stage) bool { return s.count != nil && !s.count(client) })
}

// ReadsPath reports whether a guard's decision may depend on the request's path.
func (c *Chain) ReadsPath() bool {
	return slices.ContainsFunc(c.stages, func(s *stage) bool { return s.readsPath })
}

// Includes reports whether c has, with equal settings, every guard by which other decides who may pass.
func (c *Chain) Includes(other *Chain) bool {
	for _, wanted := range other.stages {
		if wanted.access != nil && !slices.ContainsFunc(c.stages, func(s *stage) bool { return reflect.DeepEqual(s.access, wanted.access) }) {
			return false
		}
	}
	return true
}

// authenticates reports whether the chain has a guard that tells the app who has signed in.
func (c *Chain) authenticates() bool {
	return slices.ContainsFunc(c.stages, func(s *stage) bool { return s.authenticates })
}
