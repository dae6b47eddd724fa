package config

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"
)

// Guards holds the settings that decide which clients may use a route. A field is nil if its guard is not configured.
type Guards struct {
	// RealIP refuses nobody. It decides which address the other guards check.
	RealIP      *RealIP
	Whitelist   *Whitelist
	RateLimit   *RateLimit
	BasicAuth   *BasicAuth
	ForwardAuth *ForwardAuth
}

// guardKind describes one guard that can refuse a client.
type guardKind struct {
	// name is the guard's key under "middlewares".
	name string
	// enable turns the guard on for a route, and returns the readers of its options.
	enable    func(*routeDraft) fields
	isEnabled func(Guards) bool
}

// guardKinds is the table of the guards that dormouse supports, in the order in which they run.
func guardKinds() []guardKind {
	return []guardKind{
		{"cidr_whitelist", (*routeDraft).whitelistFields, func(g Guards) bool { return g.Whitelist != nil && g.Whitelist.Allow != nil }},
		{"cidr_blacklist", (*routeDraft).blacklistFields, func(g Guards) bool { return g.Whitelist != nil && len(g.Whitelist.Deny) > 0 }},
		{"rate_limit", (*routeDraft).rateLimitFields, func(g Guards) bool { return g.RateLimit != nil }},
		{"basic_auth", (*routeDraft).basicAuthFields, func(g Guards) bool { return g.BasicAuth != nil }},
		{"forward_auth", (*routeDraft).forwardAuthFields, func(g Guards) bool { return g.ForwardAuth != nil }},
	}
}

func supportedGuardNames() (names []string) {
	for _, kind := range guardKinds() {
		names = append(names, kind.name)
	}
	return names
}

// GuardNames returns the setting names of the configured guards that can refuse a client, in the order in which they run.
func (g Guards) GuardNames() (names []string) {
	for _, kind := range guardKinds() {
		if kind.isEnabled(g) {
			names = append(names, kind.name)
		}
	}
	return names
}

// Ranges is a set of IP addresses, given as CIDR ranges.
type Ranges []netip.Prefix

// Contains reports whether ip is in any of the ranges.
func (r Ranges) Contains(ip netip.Addr) bool {
	ip = ip.Unmap().WithZone("")
	return slices.ContainsFunc(r, func(p netip.Prefix) bool { return p.Contains(ip) })
}

// reader returns a reader of a list of addresses and CIDR ranges into r.
func (r *Ranges) reader() reader { return values((*[]netip.Prefix)(r), parsePrefix) }

// RealIP says how to take a client's address from a header that a trusted proxy has sent.
type RealIP struct {
	// From lists the addresses of the trusted proxies.
	From Ranges
	// Header names the header that contains the client's address.
	Header string
	// Recursive skips trusted addresses at the end of the header's list. Otherwise the last address is the client's.
	Recursive bool
}

// Whitelist is the guard that admits or refuses clients by their IP address.
type Whitelist struct {
	// A client must be in Allow, unless that is nil, and must not be in Deny.
	Allow, Deny Ranges
	// Status and Message are the status code and body of the response to a refused HTTP request.
	Status  int
	Message string
}

// Admits reports whether a client may pass. A client whose address is unknown may not.
func (w *Whitelist) Admits(client netip.Addr) bool {
	return client.IsValid() && (w.Allow == nil || w.Allow.Contains(client)) && !w.Deny.Contains(client)
}

// RateLimit is the guard that lets each client make Burst requests at once, and Average more in each Period.
type RateLimit struct {
	Average, Burst int
	Period         time.Duration
}

// Redirect says whether plain HTTP requests for a route are redirected to HTTPS.
type Redirect int

// The redirect choices. RedirectByDefault redirects only if the host has a certificate.
const (
	RedirectByDefault Redirect = iota
	RedirectAlways
	RedirectNever
)

// readMiddlewares reads the guards and other middlewares of the route.
func (r *routeDraft) readMiddlewares(n *node) error {
	f := fields{"redirect_http": r.readRedirect, "cloudflare_real_ip": r.readCloudflareRealIP}
	for _, kind := range guardKinds() {
		f.add(r.restricting(r.middlewareReader(kind.enable)), kind.name)
	}
	f.add(r.middlewareReader((*routeDraft).realIPFields), "real_ip")
	f.add(r.middlewareReader((*routeDraft).requestFields), "request", "modify_request")
	f.add(r.middlewareReader((*routeDraft).responseFields), "response", "modify_response")
	f.add(r.restricting(rejectUnsupportedGuard), unsupportedGuards()...)
	f.add(ignoreUnsupported, "set_x_forwarded", "hide_x_forwarded", "modify_html", "themed", "error_page", "custom_error_page")
	return r.section(f)(n)
}

// middlewareReader returns a reader of one middleware's options. The reader calls enable, which turns the
// middleware on and returns the readers of the options.
func (r *routeDraft) middlewareReader(enable func(*routeDraft) fields) reader {
	return func(n *node) error {
		return r.section(enable(r).with(fields{"priority": ignoreUnsupported, "bypass": ignoreUnsupported}))(n)
	}
}

// restricting wraps the reader of a setting that restricts access, so that it also marks the route as restricted.
func (r *routeDraft) restricting(read reader) reader {
	return func(n *node) error {
		r.restricted = true
		return read(n)
	}
}

// rejectUnsupportedGuard is the reader of another tool's setting that restricts access, and that dormouse lacks.
func rejectUnsupportedGuard(n *node) error {
	return invalid(fmt.Sprintf("dormouse does not offer %q, which restricts access", n.key), "guard the route another way, then remove it")
}

// ensure sets *p to point to initial if it is nil, and returns *p.
func ensure[T any](p **T, initial T) *T {
	if *p == nil {
		*p = &initial
	}
	return *p
}

// whitelistFields turns the address filter on for the route, and returns the readers of cidr_whitelist's options.
func (r *routeDraft) whitelistFields() fields {
	f := r.blacklistFields()
	f["allow"] = r.Whitelist.Allow.reader()
	return f
}

// blacklistFields turns the address filter on for the route, and returns the readers of cidr_blacklist's options.
func (r *routeDraft) blacklistFields() fields {
	w := ensure(&r.Whitelist, Whitelist{Status: http.StatusForbidden})
	status := value(&w.Status, between(400, 599))
	return fields{"deny": w.Deny.reader(), "status": status, "status_code": status, "message": value(&w.Message, parseText)}
}

// rateLimitFields turns rate limiting on for the route, and returns the readers of its options.
func (r *routeDraft) rateLimitFields() fields {
	l := ensure(&r.RateLimit, RateLimit{Period: time.Second})
	return fields{
		"average": value(&l.Average, between(1, 1_000_000)),
		"burst":   value(&l.Burst, between(1, 1_000_000)),
		"period":  value(&l.Period, parsePositiveDuration),
	}
}

// realIPFields turns the real_ip middleware on for the route, and returns the readers of its options.
func (r *routeDraft) realIPFields() fields {
	ip := ensure(&r.RealIP, RealIP{Header: "X-Real-Ip"})
	return fields{"from": ip.From.reader(), "header": value(&ip.Header, parseHeaderName), "recursive": value(&ip.Recursive, parseBool)}
}

// readCloudflareRealIP warns that this middleware is not supported, and remembers its place for
// finishMiddlewares. A guard that is nested under it is an error.
func (r *routeDraft) readCloudflareRealIP(n *node) error {
	r.cloudflarePlace = n.place
	if err := checkNoNestedGuard(n); err != nil {
		return err
	}
	return warning(`dormouse does not offer "cloudflare_real_ip"`, useRealIPFix)
}

const useRealIPFix = "use real_ip, with header CF-Connecting-IP and Cloudflare's ranges as from"

// readRedirect reads redirect_http, which is a boolean, or GoDoxy's middleware name without a value, which means true.
func (r *routeDraft) readRedirect(n *node) error {
	r.Redirect = RedirectAlways
	if on, err := parseBool(n.text); err != nil {
		return r.middlewareReader(func(*routeDraft) fields { return fields{} })(n)
	} else if !on {
		r.Redirect = RedirectNever
	}
	return nil
}

// leftEmpty reports whether a list was set to nothing, as by an unset variable, as opposed to not set at all.
func leftEmpty[T any](list []T) bool { return list != nil && len(list) == 0 }

// finishMiddlewares fills in the middlewares' defaults, and reports each middleware
// that lacks a required option or cannot work on this route.
func (r *routeDraft) finishMiddlewares() {
	fail := func(problem, fix string) { r.report(r.Place, invalid("route "+r.Alias+" has "+problem, fix)) }
	if w := r.Whitelist; w != nil && (leftEmpty(w.Allow) || leftEmpty(w.Deny) || w.Allow == nil && w.Deny == nil) {
		fail("a list of addresses that is empty", "list them under the allow of cidr_whitelist, or the deny of cidr_blacklist")
	}
	if r.RealIP != nil && len(r.RealIP.From) == 0 {
		fail("a real_ip that trusts nobody", "list the addresses of the proxies in front under its from")
	}
	if r.cloudflarePlace != "" && (r.Whitelist != nil || r.RateLimit != nil) {
		// The guards would see the address of the proxy in front for every client.
		r.report(r.cloudflarePlace, invalid("the guards would check another address than this asks for", useRealIPFix))
	}
	if l := r.RateLimit; l != nil && l.Average == 0 {
		fail("a rate_limit without an average", "set how many requests a client may make in each period")
	} else if l != nil && l.Burst == 0 {
		l.Burst = l.Average
	}
	if a := r.BasicAuth; a != nil {
		a.mergeUsers()
		if len(a.Users) == 0 {
			fail("a basic_auth without users", "set its users or its users_file")
		}
	}
	if a := r.ForwardAuth; a != nil {
		r.report(r.Place, a.finish())
	}
	if !r.Scheme.IsHTTP() && (r.BasicAuth != nil || r.ForwardAuth != nil) {
		fail("a guard that works on HTTP alone", "guard it with cidr_whitelist")
	}
}
