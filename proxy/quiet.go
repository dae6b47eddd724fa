package proxy

import (
	"cmp"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"dormouse/config"
)

// asleepRetry is the Retry-After of a quiet rule's 503.
const asleepRetry = time.Hour

// quietRule returns the first of the route's rules that applies, or else the
// first of the server's that the route has not replaced.
func quietRule(route *Route, shared []config.QuietRule, applies func(*config.QuietRule) bool) *config.QuietRule {
	for i := range route.Quiet {
		if rule := &route.Quiet[i]; !rule.Off && applies(rule) {
			return rule
		}
	}
	for i := range shared {
		rule := &shared[i]
		if !rule.Off && applies(rule) && !slices.ContainsFunc(route.Quiet, func(own config.QuietRule) bool { return own.Name == rule.Name }) {
			return rule
		}
	}
	return nil
}

func matchesAny(patterns []config.Pattern, s string) bool {
	return len(patterns) == 0 || slices.ContainsFunc(patterns, func(p config.Pattern) bool { return p.Matches(s) })
}

// quietRule returns the one that marks the request, by its whole path or by that below the route's prefix.
func (x *exchange) quietRule(below string) *config.QuietRule {
	return quietRule(x.route, x.settings.Quiet, func(rule *config.QuietRule) bool {
		return len(rule.FirstBytes) == 0 && (matchesAny(rule.Paths, below) || x.route.Prefix != "" && matchesAny(rule.Paths, x.request.URL.Path)) &&
			(len(rule.Methods) == 0 || slices.Contains(rule.Methods, x.request.Method)) &&
			(len(rule.From) == 0 || rule.From.Contains(x.visit.From)) &&
			(len(rule.Agents) == 0 || slices.ContainsFunc(rule.Agents, func(part string) bool {
				return strings.Contains(strings.ToLower(x.visit.Agent), part)
			}))
	})
}

// quietStream returns the rule that marks a connection or a flow that begins so.
func (p *Proxy) quietStream(route *Route, client netip.Addr, first []byte) *config.QuietRule {
	return quietRule(route, p.settings.Load().Quiet, func(rule *config.QuietRule) bool {
		return !rule.ForHTTP() && (len(rule.From) == 0 || rule.From.Contains(client)) &&
			(len(rule.FirstBytes) == 0 || matchesAny(rule.FirstBytes, string(first[:min(len(first), config.MaxFirstBytes)])))
	})
}

// judgesFirstBytes reports whether a rule of the route has to see them.
func (p *Proxy) judgesFirstBytes(route *Route) bool {
	return quietRule(route, p.settings.Load().Quiet, func(rule *config.QuietRule) bool { return len(rule.FirstBytes) > 0 }) != nil
}

// asleep is a rule's answer in place of an app that sleeps.
func asleep(rule *config.QuietRule) Refusal {
	r := Refusal{Status: rule.Status, body: []byte(cmp.Or(rule.Body, "This site is asleep.\n")), header: http.Header{
		"Content-Type": {cmp.Or(rule.ContentType, "text/plain; charset=utf-8")}, "Cache-Control": {"no-store"}, "X-Dormouse-State": {"asleep"},
	}}
	if rule.Status == http.StatusServiceUnavailable {
		r.RetryAfter = asleepRetry
	}
	return r
}
