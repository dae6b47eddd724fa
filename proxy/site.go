package proxy

import (
	"net/http"
	"path"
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

// match ignores letter case, as some apps do: /ADMIN must not get round the guards of /admin.
func (s site) match(path string) *Route {
	for _, r := range s {
		if n := len(r.Prefix); n == 0 || len(path) >= n && strings.EqualFold(path[:n], r.Prefix) && (len(path) == n || path[n] == '/') {
			return r
		}
	}
	return nil
}

// isAmbiguous reports whether an app might read a request's path as that of
// another route, with other guards: /public/../admin, //admin or /admin;x.
func (p *Proxy) isAmbiguous(t *table, r *http.Request, matched *Route) bool {
	if !t.hasPrefixes {
		return false
	}
	segments := strings.Split(strings.ReplaceAll(r.URL.Path, `\`, "/"), "/")
	for i, segment := range segments {
		segments[i], _, _ = strings.Cut(segment, ";")
	}
	// Apps differ in what they resolve, so each reading has to agree.
	for _, reading := range [...]string{path.Clean(r.URL.Path), path.Clean(strings.Join(segments, "/"))} {
		if reading == r.URL.Path {
			continue
		}
		other, url := *r, *r.URL
		other.URL, url.Path = &url, reading
		if route := p.match(t, &other); route == nil || route.Route != matched.Route {
			return true
		}
	}
	return false
}
