package proxy

import (
	"cmp"
	"net/http"
	"net/url"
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

// isDivided reports whether a path decides between routes of a host.
func (t *table) isDivided(host string) bool {
	first, _, _ := strings.Cut(host, ".")
	return slices.ContainsFunc([]site{t.hosts[host], t.hosts[first]}, func(s site) bool { return len(s) > 0 && s[0].Prefix != "" })
}

// isAmbiguous reports whether an app might read a request's path as that of
// another route, with other guards: /public/../admin, //admin or /admin;x. So
// might an auth server, and .. could also climb out of a prefix that is added.
// To a guard in front of us, /t/ann/../bob is another tenant's.
func (p *Proxy) isAmbiguous(t *table, r *http.Request, matched *Route) bool {
	confined := matched.AddPrefix != "" || matched.Prefix != "" && matched.ForwardAuth != nil
	contested := confined || t.hasPrefixes && t.isDivided(hostName(r.Host))
	if !contested && matched.Prefix == "" {
		return false
	}
	for _, reading := range readings(r.URL) {
		// There are too many ways to resolve these, and browsers send none.
		if closed := reading + "/"; strings.Contains(closed, "/../") || strings.Contains(closed, "/./") {
			return true
		}
		if reading = path.Clean(reading); !contested || reading == r.URL.Path {
			continue
		}
		other := *r
		other.URL = &url.URL{Path: reading}
		if route := p.match(t, &other); route == nil || route.Route != matched.Route {
			return true
		}
	}
	return false
}

// readings returns what apps take a path for. Some cut parameters from its
// segments, some divide at a backslash, and some do not at an escaped slash.
func readings(u *url.URL) []string {
	if u.RawPath == "" && !strings.ContainsAny(u.Path, `;\`) {
		return []string{u.Path}
	}
	raw := cmp.Or(u.RawPath, u.EscapedPath())
	decode := func(s string) string {
		s, _ = url.PathUnescape(s) // net/http has refused a broken escape
		return s
	}
	keepingSlashes := strings.NewReplacer("%2f", "%252f", "%2F", "%252F").Replace(raw)
	all := []string{u.Path, decode(withoutParameters(raw)), decode(keepingSlashes)}
	for _, reading := range all {
		divided := strings.ReplaceAll(reading, `\`, "/")
		all = append(all, withoutParameters(reading), divided, withoutParameters(divided))
	}
	return all
}

func withoutParameters(path string) string {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		segments[i], _, _ = strings.Cut(segment, ";")
	}
	return strings.Join(segments, "/")
}
