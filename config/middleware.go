package config

import (
	"net/http"
	"net/netip"
	"slices"
	"time"
)

// Guards decide who gets through to a route. Each is nil unless it is asked for.
type Guards struct {
	RealIP      *RealIP
	Whitelist   *Whitelist
	RateLimit   *RateLimit
	BasicAuth   *BasicAuth
	ForwardAuth *ForwardAuth
}

// GuardNames lists those that can refuse a client, as settings name them and in the order that they run.
func (g Guards) GuardNames() (names []string) {
	add := func(name string, set bool) {
		if set {
			names = append(names, name)
		}
	}
	add("cidr_whitelist", g.Whitelist != nil && g.Whitelist.Allow != nil)
	add("cidr_blacklist", g.Whitelist != nil && len(g.Whitelist.Deny) > 0)
	add("rate_limit", g.RateLimit != nil)
	add("basic_auth", g.BasicAuth != nil)
	add("forward_auth", g.ForwardAuth != nil)
	return names
}

// Ranges is a set of IP addresses.
type Ranges []netip.Prefix

// Contains reports whether ip is in any of the ranges.
func (r Ranges) Contains(ip netip.Addr) bool {
	ip = ip.Unmap().WithZone("")
	return slices.ContainsFunc(r, func(p netip.Prefix) bool { return p.Contains(ip) })
}

func (r *Ranges) reader() reader { return values((*[]netip.Prefix)(r), parsePrefix) }

// RealIP takes a client's address from a header, where a proxy that is trusted has sent it.
type RealIP struct {
	From   Ranges
	Header string
	// Recursive passes over the trusted addresses at the end of the header's list.
	Recursive bool
}

// Whitelist admits only clients with certain addresses.
type Whitelist struct {
	// Allow is nil if everyone is allowed whom Deny does not name.
	Allow, Deny Ranges
	// Status and Message are the answer to a refused HTTP request.
	Status  int
	Message string
}

// Admits reports whether a client may pass. An address that is not known may not.
func (w *Whitelist) Admits(client netip.Addr) bool {
	return client.IsValid() && (w.Allow == nil || w.Allow.Contains(client)) && !w.Deny.Contains(client)
}

// RateLimit lets each client make Burst requests at once, and Average more in each Period.
type RateLimit struct {
	Average, Burst int
	Period         time.Duration
}

// Redirect says whether plain HTTP is sent on to HTTPS.
type Redirect int

// The choices. By default, it is where the host has a certificate.
const (
	RedirectByDefault Redirect = iota
	RedirectAlways
	RedirectNever
)

func (r *routeDraft) readMiddlewares(n *node) error {
	f := fields{
		"cidr_whitelist":     r.guard(r.whitelistFields),
		"cidr_blacklist":     r.guard(r.blacklistFields),
		"rate_limit":         r.guard(r.rateLimitFields),
		"basic_auth":         r.guard(r.basicAuthFields),
		"forward_auth":       r.guard(r.forwardAuthFields),
		"real_ip":            r.middleware(r.realIPFields),
		"request":            r.middleware(r.requestFields),
		"modify_request":     r.middleware(r.requestFields),
		"response":           r.middleware(r.responseFields),
		"modify_response":    r.middleware(r.responseFields),
		"redirect_http":      r.readRedirect,
		"cloudflare_real_ip": r.readCloudflareRealIP,
	}
	for _, name := range lackingGuards() {
		f[name] = r.refuse
	}
	for _, name := range []string{"set_x_forwarded", "hide_x_forwarded", "modify_html", "themed", "error_page", "custom_error_page"} {
		f[name] = ignored
	}
	return r.section(f)(n)
}

// middleware reads the options of one that open has made ready.
func (r *routeDraft) middleware(open func() fields) reader {
	return func(n *node) error { return r.section(open().with(fields{"priority": ignored, "bypass": ignored}))(n) }
}

func (r *routeDraft) guard(open func() fields) reader {
	return func(n *node) error {
		r.restricted = true
		return r.middleware(open)(n)
	}
}

// ensure returns what p points to, which it first sets to initial if that is nil.
func ensure[T any](p **T, initial T) *T {
	if *p == nil {
		*p = &initial
	}
	return *p
}

func (r *routeDraft) whitelistFields() fields {
	f := r.blacklistFields()
	f["allow"] = r.Whitelist.Allow.reader()
	return f
}

func (r *routeDraft) blacklistFields() fields {
	w := ensure(&r.Whitelist, Whitelist{Status: http.StatusForbidden})
	status := value(&w.Status, between(400, 599))
	return fields{"deny": w.Deny.reader(), "status": status, "status_code": status, "message": value(&w.Message, parseText)}
}

func (r *routeDraft) rateLimitFields() fields {
	l := ensure(&r.RateLimit, RateLimit{Period: time.Second})
	return fields{
		"average": value(&l.Average, between(1, 1_000_000)),
		"burst":   value(&l.Burst, between(1, 1_000_000)),
		"period":  value(&l.Period, parsePositiveDuration),
	}
}

func (r *routeDraft) realIPFields() fields {
	ip := ensure(&r.RealIP, RealIP{Header: "X-Real-Ip"})
	return fields{"from": ip.From.reader(), "header": value(&ip.Header, parseHeaderName), "recursive": value(&ip.Recursive, parseBool)}
}

func (r *routeDraft) readCloudflareRealIP(n *node) error {
	r.cloudflare = n.place
	if err := nestedGuard(n); err != nil {
		return err
	}
	return warning(`dormouse does not offer "cloudflare_real_ip"`, useRealIP)
}

const useRealIP = "use real_ip, with header CF-Connecting-IP and Cloudflare's ranges as from"

// readRedirect takes GoDoxy's bare name, or a yes or no.
func (r *routeDraft) readRedirect(n *node) error {
	r.Redirect = RedirectAlways
	if on, err := parseBool(n.text); err != nil {
		return r.middleware(func() fields { return fields{} })(n)
	} else if !on {
		r.Redirect = RedirectNever
	}
	return nil
}

// leftEmpty tells a list that was set to nothing, as by an unset variable, from one that was not set.
func leftEmpty[T any](list []T) bool { return list != nil && len(list) == 0 }

// checkMiddlewares finds those that lack an option, or cannot work on this route.
func (r *routeDraft) checkMiddlewares() {
	fault := func(problem, fix string) { r.report(r.Place, wrong("route "+r.Alias+" has "+problem, fix)) }
	if w := r.Whitelist; w != nil && (leftEmpty(w.Allow) || leftEmpty(w.Deny) || w.Allow == nil && w.Deny == nil) {
		fault("a list of addresses that is empty", "list them under the allow of cidr_whitelist, or the deny of cidr_blacklist")
	}
	if r.RealIP != nil && len(r.RealIP.From) == 0 {
		fault("a real_ip that trusts nobody", "list the addresses of the proxies in front under its from")
	}
	if r.cloudflare != "" && (r.Whitelist != nil || r.RateLimit != nil) {
		// Every client would be judged by the address of the proxy in front.
		r.report(r.cloudflare, wrong("the guards would check another address than this asks for", useRealIP))
	}
	if l := r.RateLimit; l != nil && l.Average == 0 {
		fault("a rate_limit without an average", "set how many requests a client may make in each period")
	} else if l != nil && l.Burst == 0 {
		l.Burst = l.Average
	}
	if a := r.BasicAuth; a != nil {
		if a.finish(); len(a.Users) == 0 {
			fault("a basic_auth without users", "set its users or its users_file")
		}
	}
	if a := r.ForwardAuth; a != nil {
		r.report(r.Place, a.finish())
	}
	if !r.Scheme.IsHTTP() && (r.BasicAuth != nil || r.ForwardAuth != nil) {
		fault("a guard that works on HTTP alone", "guard it with cidr_whitelist")
	}
}
