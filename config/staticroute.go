package config

import (
	"cmp"
	"strings"
)

// staticRoutesReader returns a reader of the routes to addresses that never sleep.
// Each route is a mapping of settings, or just the URL of its app.
func (d *decoder) staticRoutesReader(into *[]Route, dir string) reader {
	return d.entries(strings.TrimSpace, func(n *node) error {
		if n.text != "" {
			u, err := parseURL(strings.TrimSpace(n.text))
			if err != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.User != nil {
				return invalid("this is not the address of an app", "write one such as http://192.0.2.7:8080, with no path, or give the route settings of its own")
			}
			setting := func(key, text string) *node { return &node{key: key, place: n.place, text: text} }
			port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
			n = &node{key: n.key, place: n.place, shape: mapping, children: []*node{setting("scheme", u.Scheme), setting("host", u.Hostname()), setting("port", port)}}
		}
		before := len(d.faults)
		r := d.readFileRoute(n, dir)
		*into = append(*into, r)
		if r.Host == "" && !d.faults[before:].HasErrors() {
			return invalid("route "+r.Alias+" has no host to lead to", "set its host")
		}
		return nil
	})
}
