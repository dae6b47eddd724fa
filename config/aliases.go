package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// readRouteLabels works out which routes a container has, and hands each its labels.
func (l *labelReader) readRouteLabels(labels []routeLabel) {
	for _, alias := range l.aliases {
		l.route(alias, "label proxy.aliases")
	}
	if len(l.aliases) == 0 {
		if alias, err := parseHost(l.service.Name); err == nil {
			l.route(alias, "the container's name")
		}
	}
	listed := slices.Clone(l.routes)

	// Every route has to exist before * is applied, and the label that names
	// a route most exactly has the last word.
	type assignment struct {
		rank     int
		route    *routeDraft // nil for all
		settings *node
	}
	var assignments []assignment
	for _, label := range labels {
		alias, path := l.splitAlias(label.path)
		a := assignment{settings: labelNode(label.name, path, label.value)}
		var err error
		if number, numbered := strings.CutPrefix(alias, "#"); numbered {
			a.rank = 1
			a.route, err = numberedRoute(listed, number)
		} else if alias != "*" {
			a.rank = 2
			if alias, err = parseHost(alias); err == nil {
				a.route = l.route(alias, a.settings.place)
			}
		}
		if l.report(a.settings.place, err); err == nil {
			assignments = append(assignments, a)
		}
	}
	slices.SortStableFunc(assignments, func(a, b assignment) int { return cmp.Compare(a.rank, b.rank) })

	configured := map[*routeDraft]bool{}
	for _, a := range assignments {
		for _, r := range l.routes {
			if a.route == nil || a.route == r {
				r.read(a.settings, r.section(r.fields()))
				configured[r] = true
			}
		}
	}
	if len(l.aliases) > 0 {
		l.reportUnlisted(l.routes[len(listed):])
	} else if len(listed) > 0 && !configured[listed[0]] {
		l.reviewDefaultRoute()
	}
}

// route finds or adds the route for alias.
func (l *labelReader) route(alias, place string) *routeDraft {
	for _, r := range l.routes {
		if r.Alias == alias {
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
		if slices.Contains(l.aliases, alias) || strings.EqualFold(alias, l.service.Name) {
			return alias, parts[end:]
		}
	}
	end := 1
	if !slices.Contains(l.aliases, parts[0]) && !strings.ContainsAny(parts[0], "#*") {
		settings := new(routeDraft).fields()
		end += max(0, slices.IndexFunc(parts[1:], func(part string) bool {
			_, ok := settings.find(part)
			return ok
		}))
	}
	return strings.Join(parts[:end], "."), parts[end:]
}

// reportUnlisted looks at routes that labels name but proxy.aliases does not.
// GoDoxy serves those, so we do, but the name may as well be a typo.
func (l *labelReader) reportUnlisted(unlisted []*routeDraft) {
	for _, r := range unlisted {
		meant, near := nearest(r.Alias, l.aliases)
		if !near {
			continue
		}
		fault := Fault{
			Severity: Warning,
			Place:    r.Place,
			Problem:  fmt.Sprintf("%q is not in proxy.aliases", r.Alias),
			Fix:      fmt.Sprintf("did you mean %q? If not, add it there", meant),
			Effect:   "served as a route of its own",
		}
		if other := l.route(meant, ""); r.restricted && !other.restricted {
			// A guard that a typo sent astray must not leave its route open.
			fault.Severity, r = Error, other
		}
		r.faults = append(r.faults, fault)
	}
}

// reviewDefaultRoute drops the route that nobody asked for, under the
// container's name, where it would lead nowhere or around another route's guard.
func (l *labelReader) reviewDefaultRoute() {
	others := l.routes[1:]
	noPort := guessPort(l.exposed, HTTP) == 0
	if noPort && len(others) == 0 && len(l.exposed) == 0 {
		l.faults = append(l.faults, Fault{
			Severity: Warning,
			Place:    l.routes[0].Place,
			Problem:  "no port is set, and none is exposed to guess from",
			Fix:      "set proxy.#1.port, or proxy.exclude=true if it needs no route",
			Effect:   "it has no route",
		})
	}
	if noPort || slices.ContainsFunc(others, func(r *routeDraft) bool { return r.restricted || r.faults.HasErrors() }) {
		l.routes = others
	}
}
