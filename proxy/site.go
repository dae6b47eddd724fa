package proxy

import (
	"slices"
	"strings"
)

// site holds the routes of one host, the longest prefix first.
type site []*Route

func (t *table) addSite(r *Route) {
	host, prefix := r.Match()
	if prefix != "" {
		r.Prefix, r.keepPrefix, t.hasPrefixes = prefix, !r.StripPrefix, true
	}
	t.hosts[host] = append(t.hosts[host], r)
	slices.SortFunc(t.hosts[host], func(a, b *Route) int { return len(b.Prefix) - len(a.Prefix) })
}

func (s site) match(path string) *Route {
	for _, r := range s {
		if r.matches(path) {
			return r
		}
	}
	return nil
}

// matches ignores letter case, as some apps do: /ADMIN must not get round the guards of /admin.
func (r *Route) matches(path string) bool {
	n := len(r.Prefix)
	return n == 0 || len(path) >= n && strings.EqualFold(path[:n], r.Prefix) && (len(path) == n || path[n] == '/')
}

// isDivided reports whether a path decides between the site's routes.
func (s site) isDivided() bool { return len(s) > 0 && s[0].Prefix != "" }

// sitesOf returns the routes of a whole host, and then those of its first label.
func (t *table) sitesOf(host string) [2]site {
	first, _, _ := strings.Cut(host, ".")
	return [2]site{t.hosts[host], t.hosts[first]}
}
