package catalog

import (
	"cmp"
	"fmt"
	"slices"

	"dormouse/config"
	"dormouse/internal/spelling"
	"dormouse/provider"
	"dormouse/proxy"
)

// plan is what a set of containers amounts to. It depends on that set alone,
// not on the order in which they appeared.
type plan struct {
	// services come after those they depend on.
	services []*planned
	static   []*config.Route
	// apps has the app that each route leads to.
	apps   map[*config.Route]*proxy.App
	faults config.Faults
	// volatile containers can change the plan by starting, stopping or joining a network.
	volatile map[*entry]bool
}

// planned is a container that is to be watched.
type planned struct {
	*entry
	routes       []*config.Route
	dependencies []dependency
	obstacle     error
	// idleWatch holds local directories. blind is set if one that was asked for cannot be seen.
	idleWatch []string
	blind     bool
}

// makePlan plans entries, which are complete once every engine has been listed.
func makePlan(entries []*entry, static []*config.Route, complete bool) *plan {
	p := &plan{volatile: map[*entry]bool{}}
	// A pool's container is not even a dependency, though an image that Compose
	// has built gives it the labels of one.
	entries = slices.DeleteFunc(slices.Clone(entries), func(e *entry) bool { return e.container.Labels[provider.ManagedLabel] != "" })
	entries = p.dropDoubles(entries)

	g := newGraph(entries, p, complete)
	claims := claims{hosts: map[string]string{}, ports: map[config.Port][]portClaim{}}
	for _, route := range static {
		p.static = p.addRoute(p.static, route, "", &claims)
	}
	for _, e := range entries {
		p.faults = append(p.faults, mergeWarnings(e.faults)...)
		if e.selected {
			s := g.add(e)
			p.addRoutes(s, &claims)
			p.addIdleWatch(s)
		}
	}
	routes := p.servedRoutes()
	p.apps = p.groupByApp(routes)
	p.faults = slices.Concat(p.faults, bypassFaults(routes), p.foreignGuardFaults(entries))
	return p
}

// mergeWarnings makes one of the warnings that differ only in their place.
// GoDoxy's homepage, for one, is spread over many labels.
func mergeWarnings(faults config.Faults) (merged config.Faults) {
	first, more := map[config.Fault]int{}, map[int]int{}
	for _, f := range faults {
		kind := f
		kind.Place = ""
		if i, seen := first[kind]; seen && f.Severity == config.Warning {
			more[i]++
		} else {
			first[kind], merged = len(merged), append(merged, f)
		}
	}
	for i, n := range more {
		merged[i].Place += fmt.Sprintf(" and %d more", n)
	}
	return merged
}

// dropDoubles returns the entries in the order in which they win disputes,
// without those that another stands in for.
func (p *plan) dropDoubles(entries []*entry) []*entry {
	// While Compose recreates a container, there are two. The one that is up
	// counts, or else the newer: waking the other would start both on one volume.
	isDown := func(e *entry) bool { return e.container.State == provider.Stopped }
	entries = slices.SortedFunc(slices.Values(entries), func(a, b *entry) int {
		return cmp.Or(cmp.Compare(a.rank, b.rank), compareBool(isDown(a), isDown(b)),
			b.container.Created.Compare(a.container.Created), cmp.Compare(a.container.ID, b.container.ID))
	})
	replicas, names := map[replica]*entry{}, map[string]*entry{}
	entries = slices.DeleteFunc(entries, func(e *entry) bool {
		key, composed := replicaOf(e.container)
		if twin := replicas[key]; twin != nil && composed {
			p.volatile[e], p.volatile[twin] = true, true
			return true
		}
		if other := names[e.container.Name]; other != nil {
			if other.engine != e.engine && e.selected {
				p.fault(e, "the container's name", "a "+other.engine.Name+" service has the same name", "rename one of them", "the container is left alone")
			}
			return true
		}
		if names[e.container.Name] = e; composed {
			replicas[key] = e
		}
		return false
	})
	slices.SortFunc(entries, func(a, b *entry) int {
		return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.container.Name, b.container.Name))
	})
	return entries
}

func compareBool(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}

func (p *plan) addRoutes(s *planned, claims *claims) {
	if name := s.service.Network; name != "" {
		var names []string
		for _, network := range s.container.Networks {
			names = append(names, network.Names...)
		}
		if !slices.Contains(names, name) {
			p.volatile[s.entry] = true
			p.fault(s.entry, "label proxy.network", fmt.Sprintf("the container is not on a network %q", name),
				spelling.Suggest(name, names, "attach it to that network, or name one that it is on"), "its routes are disabled")
			return
		}
	}
	for _, route := range s.offered {
		s.routes = p.addRoute(s.routes, route, s.container.Name, claims)
	}
}

// addRoute appends a route of the named service, or a static one, unless another has its host or port.
func (p *plan) addRoute(routes []*config.Route, route *config.Route, service string, claims *claims) []*config.Route {
	what, owner := claims.claim(route, cmp.Or(service, "the static route "+route.Alias))
	if owner == "" {
		return append(routes, route)
	}
	p.faults = append(p.faults, config.Fault{
		Severity: config.Error, Service: service, Place: route.Place, Problem: fmt.Sprintf("%s is claimed by %s too", what, owner),
		Fix: "give one of them another", Effect: "route " + route.Alias + " is disabled",
	})
	return routes
}

func (p *plan) fault(e *entry, place, problem, fix, effect string) {
	p.faults = append(p.faults, config.Fault{
		Severity: config.Error, Service: e.container.Name, Place: place, Problem: problem, Fix: fix, Effect: effect,
	})
}

// sleep returns the service's settings. One that lost all its routes to faults
// is not put to sleep, since nothing could wake it.
func (s *planned) sleep() config.Sleep {
	sleep := s.service.Sleep
	if s.service.Unroutable || s.deaf || s.blind || len(s.routes) == 0 && len(s.service.Routes) > 0 {
		sleep.IdleTimeout, sleep.Group = 0, ""
	}
	return sleep
}
