package config

import (
	"cmp"
	"strings"
)

// staticRoutes reads routes to addresses that never sleep. A URL may stand for a route's settings.
func (d *decoder) staticRoutes(into *[]Route, dir string) reader {
	return d.entries(strings.TrimSpace, func(n *node) error {
		if n.text != "" {
			u, err := parseURL(strings.TrimSpace(n.text))
			if err != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.User != nil {
				return wrong("this is not the address of an app", "write one such as http://192.0.2.7:8080, with no path, or give the route settings of its own")
			}
			setting := func(key, text string) *node { return &node{key: key, place: n.place, text: text} }
			port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
			n = &node{key: n.key, place: n.place, shape: mapping, children: []*node{setting("scheme", u.Scheme), setting("host", u.Hostname()), setting("port", port)}}
		}
		before := len(d.faults)
		r := readRoute(d, n, dir)
		if *into = append(*into, r); r.Host == "" && !d.faults[before:].HasErrors() {
			return wrong("route "+r.Alias+" has no host to lead to", "set its host")
		}
		return nil
	})
}
