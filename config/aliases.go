package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"dormouse/internal/spelling"
)

// maxRouteLabels bounds a container's aliases and their labels together. Its routes are
// held against each other, and those of all containers wait for that.
const maxRouteLabels = 1000

// precision is how exactly a label names its route. The most exact has the last word.
type precision int

const (
	byWildcard precision = iota
	byShortcut
	byNumber
	byAlias
)

// assignment is a route label with its route found.
type assignment struct {
	routeLabel
	precision precision
	route     *routeDraft // nil for all
	settings  *node
}

// readRouteLabels works out which routes a container has, and hands each its labels.
func (l *labelReader) readRouteLabels(labels []routeLabel) {
	if len(l.aliases)+len(labels) > maxRouteLabels {
		l.report("its labels", wrong(fmt.Sprintf("there are more than %d aliases and settings of routes", maxRouteLabels),
			"write what the routes share once, as proxy.*.<setting>, or list fewer"))
		return
	}
	var listed []*routeDraft // as #1, #2 count them
	for _, alias := range l.aliases {
		listed = append(listed, l.route(alias, "label proxy.aliases"))
	}
	if alias, err := parseHost(l.service.Name); err == nil && len(listed) == 0 {
		listed = append(listed, l.route(alias, "the container's name"))
	}
	firstUnlisted := len(l.routes)

	// Every route has to exist before * is applied.
	var assignments []assignment
	for _, label := range labels {
		a, err := l.assign(label, listed)
		if l.report(a.settings.place, err); err == nil {
			assignments = append(assignments, a)
		}
	}
	slices.SortStableFunc(assignments, func(a, b assignment) int { return cmp.Compare(a.precision, b.precision) })
	for _, a := range assignments {
		for _, r := range l.routes {
			if a.route == nil || a.route == r {
				r.apply(a)
			}
		}
	}

	unlisted := l.routes[firstUnlisted:]
	if len(l.aliases) == 0 && len(listed) > 0 && !listed[0].named {
		l.reviewDefaultRoute()
	}
	for _, r := range unlisted {
		l.reviewUnlisted(r)
	}
}

func (l *labelReader) assign(label routeLabel, listed []*routeDraft) (a assignment, err error) {
	alias, path := l.splitAlias(label.path)
	a = assignment{routeLabel: label, settings: labelNode(label.name, path, label.value)}
	switch {
	case alias == "*":
	case strings.HasPrefix(alias, "#"), strings.HasPrefix(alias, "$"):
		if a.precision = byNumber; label.shortcut {
			a.precision = byShortcut
		}
		a.route, err = numberedRoute(listed, alias[1:])
	default:
		a.precision = byAlias
		if alias, err = parseAlias(alias); err == nil {
			a.route = l.route(alias, a.settings.place)
		}
	}
	return a, err
}

// apply reads one label into the route.
func (r *routeDraft) apply(a assignment) {
	before := len(r.faults)
	r.read(a.settings, r.section(r.fields().with(containerWide())))
	if a.route == nil {
		// What * says tells nothing about this alias in particular.
		r.restricted, r.ownPort = false, false
		return
	}
	r.named = true
	if r.faults[before:].HasErrors() && mentionsGuard(a.path+" "+a.value) {
		r.restricted = true
	}
}

// containerWide points out the settings that no route has for itself.
func containerWide() fields {
	f := fields{}
	for name := range new(labelReader).fields() {
		f[name] = func(*node) error {
			return wrong(fmt.Sprintf("%q is set for the whole container, not for a route", name), fmt.Sprintf("did you mean %q?", labelPrefix+name))
		}
	}
	return f
}

// route finds or adds the route for alias.
func (l *labelReader) route(alias, place string) *routeDraft {
	for _, r := range l.routes {
		if strings.EqualFold(r.Alias, alias) { // a label's name has lost the capitals of a path
			return r
		}
	}
	r := &routeDraft{Route: Route{Alias: alias, Place: place}}
	l.routes = append(l.routes, r)
	return r
}

func numberedRoute(listed []*routeDraft, number string) (*routeDraft, error) {
	i, err := strconv.Atoi(number)
	if err != nil || i < 1 || i > len(listed) {
		return nil, wrong(fmt.Sprintf("there is no alias #%s", number), fmt.Sprintf("count from #1 to #%d, or add to proxy.aliases", len(listed)))
	}
	return listed[i-1], nil
}

// splitAlias finds where the alias ends, which dots alone do not tell: after
// the longest known alias, else before the first name of a setting.
func (l *labelReader) splitAlias(path string) (alias string, rest []string) {
	parts := strings.Split(path, ".")
	for end := len(parts); end > 1; end-- {
		alias := strings.Join(parts[:end], ".")
		if slices.ContainsFunc(append([]string{l.service.Name}, l.aliases...), func(known string) bool { return strings.EqualFold(known, alias) }) {
			return alias, parts[end:]
		}
	}
	end := 1
	if !slices.Contains(l.aliases, parts[0]) && !strings.ContainsAny(parts[0], "#$*") {
		settings := new(routeDraft).fields()
		end += max(0, slices.IndexFunc(parts[1:], func(part string) bool {
			_, ok := settings.find(part)
			// A misspelt guard must not pass for a piece of a host name.
			_, guard := spelling.Nearest(part, []string{"middlewares", "cidr_whitelist", "cidr_blacklist", "rate_limit", "basic_auth", "forward_auth"})
			return ok || guard
		}))
	}
	return strings.Join(parts[:end], "."), parts[end:]
}

// reviewUnlisted looks at a route that labels name but proxy.aliases does not.
// GoDoxy serves those, so we do, but the name may as well be a mistake.
func (l *labelReader) reviewUnlisted(r *routeDraft) {
	meant, near := spelling.Nearest(r.Alias, l.aliases)
	if near && !r.restricted {
		r.faults = append(r.faults, Fault{
			Severity: Warning,
			Place:    r.Place,
			Problem:  fmt.Sprintf("%q is not in proxy.aliases", r.Alias),
			Fix:      fmt.Sprintf("did you mean %q? If not, add it there", meant),
			Effect:   "served as a route of its own",
		})
	}
	for _, other := range l.routes {
		if r.restricted && other != r && (other.Alias == meant || l.mayBeMeant(r, other)) {
			other.report(r.Place, wrong(fmt.Sprintf("this restricts access to %q, which is not in proxy.aliases", r.Alias),
				fmt.Sprintf("did you mean %q? If not, list both there", other.Alias)))
		}
	}
}

// mayBeMeant reports whether the guard of an unlisted route may have been meant
// for another that lacks one. A port of its own shows that it is a route apart.
func (l *labelReader) mayBeMeant(guarded, open *routeDraft) bool {
	if open.restricted {
		return false
	}
	samePort := guarded.Port == cmp.Or(open.Port, guessPort(l.exposed, open.Scheme))
	return !guarded.ownPort || samePort && slices.Contains(l.aliases, open.Alias)
}

// reviewDefaultRoute drops the route that nobody asked for, under the
// container's name, where it would lead nowhere or around another route's guard.
func (l *labelReader) reviewDefaultRoute() {
	r, others := l.routes[0], l.routes[1:]
	if len(others) == 0 && r.faults.HasErrors() {
		return // it has to stay, to be reported
	}
	noPort := r.Port == 0 && guessPort(l.exposed, r.Scheme) == 0
	if noPort && len(others) == 0 && len(l.exposed) == 0 {
		l.faults = append(l.faults, Fault{
			Severity: Warning,
			Place:    r.Place,
			Problem:  "no port is set, and none is exposed to guess from",
			Fix:      "set proxy.#1.port, or proxy.exclude=true if it needs no route",
			Effect:   "it has no route",
		})
	}
	if noPort || slices.ContainsFunc(others, func(r *routeDraft) bool { return r.restricted || r.faults.HasErrors() }) {
		l.routes = others
	}
}
