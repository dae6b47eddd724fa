package proxy

import (
	"cmp"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
)

// asleepRetryAfter is the Retry-After of a quiet rule's 503.
const asleepRetryAfter = time.Hour

// findQuietRule returns the first of the route's rules that applies, or else the first of serverRules that applies and
// whose name no rule of the route has. It skips the rules that are off, and returns nil if there is none.
func findQuietRule(route *Route, serverRules []config.QuietRule, applies func(*config.QuietRule) bool) *config.QuietRule {
	for i := range route.Quiet {
		if rule := &route.Quiet[i]; !rule.Off && applies(rule) {
			return rule
		}
	}
	for i := range serverRules {
		rule := &serverRules[i]
		if !rule.Off && applies(rule) && !slices.ContainsFunc(route.Quiet, func(own config.QuietRule) bool { return own.Name == rule.Name }) {
			return rule
		}
	}
	return nil
}

// matchesAny reports whether s matches one of patterns. An empty list matches everything.
func matchesAny(patterns []config.Pattern, s string) bool {
	return len(patterns) == 0 || slices.ContainsFunc(patterns, func(p config.Pattern) bool { return p.Matches(s) })
}

// quietRuleForRequest returns the quiet rule that applies to an HTTP request, or nil. A rule's
// paths may match the request's whole path, or belowPrefix, which is the part after the route's prefix.
func quietRuleForRequest(route *Route, r *guard.Request, belowPrefix string) *config.QuietRule {
	return findQuietRule(route, r.Settings.Quiet, func(rule *config.QuietRule) bool {
		return len(rule.FirstBytes) == 0 && (matchesAny(rule.Paths, belowPrefix) || route.Prefix != "" && matchesAny(rule.Paths, r.URL.Path)) &&
			(len(rule.Methods) == 0 || slices.Contains(rule.Methods, r.Method)) &&
			(len(rule.From) == 0 || rule.From.Contains(r.Client)) &&
			(len(rule.Agents) == 0 || slices.ContainsFunc(rule.Agents, func(part string) bool {
				return strings.Contains(strings.ToLower(r.UserAgent()), part)
			}))
	})
}

// quietRuleForStream returns the quiet rule that applies to a TCP connection or a UDP flow that begins with the bytes first, or nil.
func quietRuleForStream(route *Route, serverRules []config.QuietRule, client netip.Addr, first []byte) *config.QuietRule {
	return findQuietRule(route, serverRules, func(rule *config.QuietRule) bool {
		return !rule.ForHTTP() && (len(rule.From) == 0 || rule.From.Contains(client)) &&
			(len(rule.FirstBytes) == 0 || matchesAny(rule.FirstBytes, string(first[:min(len(first), config.MaxFirstBytes)])))
	})
}

// asleepResponse returns the response that a quiet rule gives while the service is asleep.
func asleepResponse(rule *config.QuietRule) *guard.Refusal {
	r := &guard.Refusal{Status: rule.Status, Body: []byte(cmp.Or(rule.Body, "This site is asleep.\n")), Header: http.Header{
		"Content-Type": {cmp.Or(rule.ContentType, "text/plain; charset=utf-8")}, "Cache-Control": {"no-store"}, "X-Dormouse-State": {"asleep"},
	}}
	if rule.Status == http.StatusServiceUnavailable {
		r.RetryAfter = asleepRetryAfter
	}
	return r
}
