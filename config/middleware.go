package config

import (
	"net/http"
	"net/netip"
)

// Whitelist admits only clients with certain addresses.
type Whitelist struct {
	Allow []netip.Prefix
	// Status and Message are the answer to a refused HTTP request.
	Status  int
	Message string
}

func (r *routeDraft) readMiddlewares(n *node) error {
	f := fields{
		"cidr_whitelist":     r.readWhitelist,
		"real_ip":            r.readRealIP,
		"cloudflare_real_ip": r.readRealIP,
	}
	for _, name := range lackingGuards() {
		f[name] = r.refuse
	}
	for _, name := range []string{
		"request", "modify_request", "response", "modify_response", "redirect_http",
		"set_x_forwarded", "hide_x_forwarded", "modify_html", "themed", "error_page", "custom_error_page",
	} {
		f[name] = ignored
	}
	return r.section(f)(n)
}

func (r *routeDraft) readWhitelist(n *node) error {
	r.restricted = true
	if r.Whitelist == nil {
		r.Whitelist = &Whitelist{Status: http.StatusForbidden}
	}
	status := value(&r.Whitelist.Status, between(400, 599))
	return r.section(fields{
		"allow":       values(&r.Whitelist.Allow, parsePrefix),
		"status":      status,
		"status_code": status,
		"message":     value(&r.Whitelist.Message, parseText),
		"priority":    ignored,
		"bypass":      ignored,
	})(n)
}

func (r *routeDraft) readRealIP(n *node) error {
	r.realIP = n.place
	return ignored(n)
}

func (r *routeDraft) checkWhitelist() {
	switch {
	case r.Whitelist == nil:
	case len(r.Whitelist.Allow) == 0:
		r.report(r.Place, wrong("the cidr_whitelist of route "+r.Alias+" allows nobody", "list addresses under its allow"))
	case r.realIP != "":
		// Every client would be judged by the address of the proxy in front.
		r.report(r.realIP, wrong("cidr_whitelist would check another address than this asks for", "remove one of the two"))
	}
}
