package config

import (
	"cmp"
	"strings"
)

// readFileRoute reads and checks a route of the server file, whose alias is n's key. It adds the
// route's faults to d, and returns the route even if it has errors.
func (d *decoder) readFileRoute(n *node) Route {
	alias, err := parseAlias(n.key)
	r := routeDraft{Route: Route{Alias: alias, Place: n.place}, decoder: decoder{dir: d.dir}}
	r.report(n.place, err)
	r.readSection(n, r.fields())
	r.finish(nil)
	d.faults = append(d.faults, r.faults...)
	return r.Route
}

// readStaticRoute reads one entry of the server file's routes, which lead to addresses that never sleep.
// It appends the route to r.Routes. The entry is a mapping of settings, or just the URL of the app.
func (r *serverReader) readStaticRoute(n *node) error {
	if n.text != "" {
		u, err := parseURL(strings.TrimSpace(n.text))
		if err != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.User != nil {
			return invalid("this is not the address of an app", "write one such as http://192.0.2.7:8080, with no path, or give the route settings of its own")
		}
		setting := func(key, text string) *node { return &node{key: key, place: n.place, text: text} }
		port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
		n = &node{key: n.key, place: n.place, shape: mapping, children: []*node{setting("scheme", u.Scheme), setting("host", u.Hostname()), setting("port", port)}}
	}
	before := len(r.faults)
	route := r.readFileRoute(n)
	r.Routes = append(r.Routes, route)
	if route.Host == "" && !r.faults[before:].HasErrors() {
		return invalid("route "+route.Alias+" has no host to lead to", "set its host")
	}
	return nil
}
