package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"dormouse/internal/spelling"
)

// maxRouteLabels limits the sum of a container's aliases and route labels. Each of its routes is
// compared with every other, and the routes of all containers wait until that is done.
const maxRouteLabels = 1000

// precision is how exactly a label names its route. Of two labels for one setting, the more exact one wins.
type precision int

const (
	byWildcard precision = iota
	byShortcut
	byNumber
	byAlias
)

// assignment is a route label together with the route that it applies to.
type assignment struct {
	routeLabel
	precision precision
	route     *routeDraft // nil if the label applies to every route
	settings  *node
}

// readRouteLabels adds the container's routes to l.routes, and applies each label to those that it names, the most
// exact label last. Without proxy.aliases, the container's name is an alias too, unless dropUnwantedDefaultRoute
// removes it. More than maxRouteLabels aliases and labels are an error, and give no routes.
func (l *labelReader) readRouteLabels(labels []routeLabel) {
	if len(l.aliases)+len(labels) > maxRouteLabels {
		l.report("its labels", invalid(fmt.Sprintf("there are more than %d aliases and settings of routes", maxRouteLabels),
			"write what the routes share once, as proxy.*.<setting>, or list fewer"))
		return
	}
	var listed []*routeDraft // in the order in which #1, #2 and so on refer to them
	for _, alias := range l.aliases {
		listed = append(listed, l.findOrAddRoute(alias, "label proxy.aliases"))
	}
	if alias, err := parseHost(l.service.Name); err == nil && len(listed) == 0 {
		listed = append(listed, l.findOrAddRoute(alias, "the container's name"))
	}
	firstUnlisted := len(l.routes)

	// Every route has to exist before * is applied.
	var assignments []assignment
	for _, label := range labels {
		a, err := l.assign(label, listed)
		l.report(a.settings.place, err)
		if err == nil {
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
		l.dropUnwantedDefaultRoute()
	}
	for _, r := range unlisted {
		l.checkUnlistedRoute(r)
	}
}

// assign finds the route that a label names, by wildcard, by number in listed, or
// by alias. It adds a route for an alias that has none yet.
func (l *labelReader) assign(label routeLabel, listed []*routeDraft) (a assignment, err error) {
	alias, path := l.splitAlias(label.path)
	a = assignment{routeLabel: label, settings: labelNode(label.name, path, label.value)}
	switch {
	case alias == "*":
	case strings.HasPrefix(alias, "#"), strings.HasPrefix(alias, "$"):
		a.precision = byNumber
		if label.shortcut {
			a.precision = byShortcut
		}
		a.route, err = numberedRoute(listed, alias[1:])
	default:
		a.precision = byAlias
		if alias, err = parseAlias(alias); err == nil {
			a.route = l.findOrAddRoute(alias, a.settings.place)
		}
	}
	return a, err
}

// apply reads the settings of one label into the route. A wildcard label leaves restricted and ownPort false.
// Any other marks the route as named, and as restricted if the label has errors and seems meant as a guard.
func (r *routeDraft) apply(a assignment) {
	found := r.readSection(a.settings, r.fields().with(rejectContainerSettings()))
	if a.route == nil {
		// A wildcard label is no evidence that this alias is meant to be a restricted or separate route.
		r.restricted, r.ownPort = false, false
		return
	}
	r.named = true
	if found.HasErrors() && mentionsGuard(a.path+" "+a.value) {
		r.restricted = true
	}
}

// rejectContainerSettings returns readers that report an error for each setting
// that belongs to the whole container, for use in a route's label.
func rejectContainerSettings() fields {
	f := fields{}
	for name := range new(labelReader).fields() {
		f[name] = func(*node) error {
			return invalid(fmt.Sprintf("%q is set for the whole container, not for a route", name), fmt.Sprintf("did you mean %q?", labelPrefix+name))
		}
	}
	return f
}

// findOrAddRoute returns the route for alias. If there is none, it adds one that was written at place.
func (l *labelReader) findOrAddRoute(alias, place string) *routeDraft {
	for _, r := range l.routes {
		if strings.EqualFold(r.Alias, alias) { // label names are read in lower case, but an alias's path keeps its capitals
			return r
		}
	}
	r := &routeDraft{Route: Route{Alias: alias, Place: place}}
	l.routes = append(l.routes, r)
	return r
}

// numberedRoute returns the route that "#number" refers to, counting from 1.
func numberedRoute(listed []*routeDraft, number string) (*routeDraft, error) {
	i, err := strconv.Atoi(number)
	if err != nil || i < 1 || i > len(listed) {
		return nil, invalid(fmt.Sprintf("there is no alias #%s", number), fmt.Sprintf("count from #1 to #%d, or add to proxy.aliases", len(listed)))
	}
	return listed[i-1], nil
}

// splitAlias splits a label's name, without its prefix, into the alias and the keys
// of the setting. Aliases may contain dots, so the split comes after the longest
// known alias, or else before the first part that names a setting.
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
			// A misspelt guard must not be mistaken for part of a host name.
			_, guard := spelling.Nearest(part, append(supportedGuardNames(), "middlewares"))
			return ok || guard
		}))
	}
	return strings.Join(parts[:end], "."), parts[end:]
}

// checkUnlistedRoute checks a route that labels name but proxy.aliases does not list. GoDoxy serves such a
// route, and so does dormouse, but its alias may be a typo. A near match with a listed alias is a warning. If
// the route has a guard, each route that the guard may have been meant for gets an error.
func (l *labelReader) checkUnlistedRoute(r *routeDraft) {
	meant, near := spelling.Nearest(r.Alias, l.aliases)
	if near && !r.restricted {
		r.report(r.Place, warningWithEffect(fmt.Sprintf("%q is not in proxy.aliases", r.Alias),
			fmt.Sprintf("did you mean %q? If not, add it there", meant), "served as a route of its own"))
	}
	for _, other := range l.routes {
		if r.restricted && other != r && (other.Alias == meant || l.guardMayBeMeantFor(r, other)) {
			other.report(r.Place, invalid(fmt.Sprintf("this restricts access to %q, which is not in proxy.aliases", r.Alias),
				fmt.Sprintf("did you mean %q? If not, list both there", other.Alias)))
		}
	}
}

// guardMayBeMeantFor reports whether the guard of the unlisted route guarded may have been meant for the route open. That is
// so if open has no guard, and either guarded sets no port of its own, or open is in proxy.aliases and has the same port.
func (l *labelReader) guardMayBeMeantFor(guarded, open *routeDraft) bool {
	if open.restricted {
		return false
	}
	samePort := guarded.Port == cmp.Or(open.Port, guessPort(l.exposed, open.Scheme))
	return !guarded.ownPort || samePort && slices.Contains(l.aliases, open.Alias)
}

// dropUnwantedDefaultRoute removes the implicit route that is named after the container if it has no
// port, or if another route has a guard or errors, which it might bypass. If it is the only route, it
// stays when it has errors, and a warning is recorded when no port is set or exposed.
func (l *labelReader) dropUnwantedDefaultRoute() {
	r, others := l.routes[0], l.routes[1:]
	if len(others) == 0 && r.faults.HasErrors() {
		return // the route has to stay, so that its errors are reported
	}
	noPort := r.Port == 0 && guessPort(l.exposed, r.Scheme) == 0
	if noPort && len(others) == 0 && len(l.exposed) == 0 {
		l.report(r.Place, warningWithEffect("no port is set, and none is exposed to guess from",
			"set proxy.#1.port, or proxy.exclude=true if it needs no route", "it has no route"))
	}
	if noPort || slices.ContainsFunc(others, func(r *routeDraft) bool { return r.restricted || r.faults.HasErrors() }) {
		l.routes = others
	}
}
