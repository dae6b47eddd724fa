package guard

import (
	"net/http"
	"net/netip"
	"strings"
	"time"

	"dormouse/config"
)

// Request is an HTTP request, together with what the stages have found out about it.
type Request struct {
	*http.Request
	// Settings are the server's settings when the request arrived.
	Settings *config.Edge
	// Auth sends the requests of forward auth.
	Auth AuthClient
	// CheckedAt is when the request's route was matched, or when its auth server was last asked.
	CheckedAt time.Time
	// User is the name that a guard has verified, or empty.
	User string

	// Client is the client's address, as [Request.Identify] has found it. It is the zero address if it is not known.
	Client netip.Addr
	// ViaProxy is set if the request came from a trusted proxy.
	ViaProxy bool
	// secure is set if the client used HTTPS, to us or to the trusted proxy.
	secure bool
	// NoRedirect is the server's setting to serve plain HTTP to a host that has a certificate.
	NoRedirect bool
	// trust says which senders are trusted proxies.
	trust *config.RealIP

	chain  *Chain
	filter headerFilter
	// countedBy is the rate limit that has already counted the request.
	countedBy *config.RateLimit
	// verified has the headers that guards send the app in place of the client's. A name without values is removed.
	verified http.Header
	// forClient has the headers that are added to the response: the auth server's cookies.
	forClient http.Header
}

// Refusal is a response that the proxy gives in place of the app's.
type Refusal struct {
	Status int
	// Title and Detail are written for visitors.
	Title, Detail string
	// Cause, if set, replaces Detail on a route that is configured to show details.
	Cause      error
	RetryAfter time.Duration
	Header     http.Header
	// JSON, unless nil, is sent in place of Detail to clients other than browsers.
	// Body, unless nil, is sent to every client, in place of both.
	JSON, Body []byte
}

// Redirect returns a response that sends the client to target.
func Redirect(status int, target string) *Refusal {
	return &Refusal{Status: status, Title: "Moved", Detail: "Load this page again.", Header: http.Header{"Location": {target}}, Body: []byte{}}
}

// SetChain prepares the request for the chain of its route: it identifies the client, and forgets
// what earlier guards have verified. pathMatters says that routing or a guard depends on the path.
func (r *Request) SetChain(c *Chain, pathMatters bool) {
	r.chain = c
	r.User, r.verified = "", nil
	r.Identify(c.route.RealIP)
	trusted := r.Settings.TrustedHeaders
	r.filter = headerFilter{
		reserved: c.reserved, routing: c.route.RoutingHeader, pathMatters: pathMatters,
		trusted: trusted, fromProxy: len(trusted) > 0 && r.Settings.Proxies.From.Contains(r.sender()),
	}
}

// DeferToPeer prepares the request for being relayed to another node, which will run the guards and filter
// the headers. It forgets what this node's guards have found out, and uses empty, an [EmptyChain], from then on.
func (r *Request) DeferToPeer(empty *Chain, routingHeader string) {
	r.chain = empty
	r.User, r.verified, r.forClient = "", nil, nil
	r.trust = &r.Settings.Proxies
	r.filter = headerFilter{routing: routingHeader}
}

// Check runs the guards of the request's chain in order. It returns the first refusal, or nil if the request may pass.
func (r *Request) Check() *Refusal {
	for _, s := range r.chain.stages {
		if s.check == nil {
			continue
		}
		if refusal := s.check(r); refusal != nil {
			return refusal
		}
	}
	return nil
}

// EditRequest adds what the guards have verified to h, the headers for the app, and then runs the middlewares on h.
func (r *Request) EditRequest(h http.Header) {
	for name, values := range r.verified {
		removeHeader(h, name)
		if values != nil {
			h[name] = values
		}
	}
	for _, s := range r.chain.stages {
		if s.editRequest != nil {
			s.editRequest(r, h)
		}
	}
}

// EditResponse adds the auth server's cookies to h, the headers for the client, and then runs the
// middlewares on h. It does nothing if the request has no chain yet.
func (r *Request) EditResponse(h http.Header) {
	if r.chain == nil { // the request has matched no route
		return
	}
	for name, values := range r.forClient {
		h[name] = append(h[name], values...)
	}
	for _, s := range r.chain.stages {
		if s.editResponse != nil {
			s.editResponse(r, h)
		}
	}
}

// setVerified arranges for the app to get a header with these values, whatever the client has sent.
// Without values the header is removed, unless an earlier guard has given it a value.
func (r *Request) setVerified(name string, values ...string) {
	if r.verified == nil {
		r.verified = http.Header{}
	}
	if values != nil || r.verified[name] == nil {
		r.verified[name] = values
	}
}

// IsNavigation reports whether a person's browser will show the response to r as a
// page. In doubt it reports false, since holding a request during a wake harms nobody.
func IsNavigation(r *http.Request) bool {
	h := r.Header
	if mode := h["Sec-Fetch-Mode"]; mode != nil {
		// A page that is prefetched would be shown later, when it is stale.
		return mode[0] == "navigate" && h["Sec-Purpose"] == nil
	}
	// Browsers leave the Sec- headers out over plain HTTP.
	agent := h.Get("User-Agent")
	return strings.HasPrefix(h.Get("Accept"), "text/html") &&
		strings.HasPrefix(agent, "Mozilla/") && !strings.Contains(agent, "compatible;") && // crawlers identify themselves with this
		!strings.EqualFold(h.Get("X-Requested-With"), "XMLHttpRequest") && h["Upgrade"] == nil
}
