package catalog

import (
	"fmt"
	"slices"

	"dormouse/config"
	"dormouse/internal/spelling"
	"dormouse/provider"
	"dormouse/proxy"
)

// plan is the services and routes that result from a set of containers. It
// depends on that set alone, not on the order in which the containers appeared.
type plan struct {
	// services lists each service after the services that it depends on.
	services []*plannedService
	byEntry  map[*entry]*plannedService
	static   []*config.Route
	// apps has the app that each route leads to.
	apps   map[*config.Route]*proxy.App
	faults config.Faults
	// addresses has the hosts and ports that the plan's routes have taken.
	addresses addressTable
	// dependsOnState has the containers that can change the plan by starting, stopping or joining a network.
	dependsOnState map[*entry]bool
}

// plannedService is a container that one plan makes a service.
type plannedService struct {
	*entry
	// routes are the requested routes that are served.
	routes       []*config.Route
	dependencies []dependency
	// obstacle, if set, is why the service's dependencies keep it from being woken or put to sleep.
	obstacle error
	// idleDirs are the local directories behind proxy.idle_watch. idleDirMissing is set if any is inaccessible.
	idleDirs       []string
	idleDirMissing bool
}

// makePlan decides which containers become services and which routes are served, and collects the
// configuration errors. It leaves out pools' containers. complete says that every engine has been listed.
func makePlan(entries []*entry, static []*config.Route, complete bool) *plan {
	p := &plan{byEntry: map[*entry]*plannedService{}, addresses: newAddressTable(), dependsOnState: map[*entry]bool{}}
	// A pool's container is never a service or a dependency, even if it has
	// inherited the labels of one from an image that Compose built.
	entries = slices.DeleteFunc(slices.Clone(entries), func(e *entry) bool { return e.container.Labels[provider.ManagedLabel] != "" })
	entries = p.dropDuplicates(entries)

	for _, route := range static {
		if p.reserveAddress(route, "") {
			p.static = append(p.static, route)
		}
	}
	graph := newDependencyGraph(entries, p, complete)
	for _, e := range entries {
		p.faults = append(p.faults, mergeWarnings(e.faults)...)
		if e.selected {
			s := graph.add(e)
			p.addRoutes(s)
			p.addIdleDirs(s)
		}
	}
	routes := p.servedRoutes()
	p.apps = p.groupByApp(routes)
	p.faults = slices.Concat(p.faults, bypassFaults(routes), p.foreignGuardFaults(entries))
	return p
}

// mergeWarnings returns faults with each set of warnings that differ only in their place merged
// into one. For example, GoDoxy's homepage setting is spread over many labels, and gives one warning.
func mergeWarnings(faults config.Faults) (merged config.Faults) {
	indexOf, repeats := map[config.Fault]int{}, map[int]int{}
	for _, f := range faults {
		kind := f
		kind.Place = ""
		if i, seen := indexOf[kind]; seen && f.Severity == config.Warning {
			repeats[i]++
		} else {
			indexOf[kind] = len(merged)
			merged = append(merged, f)
		}
	}
	for i, n := range repeats {
		merged[i].Place += fmt.Sprintf(" and %d more", n)
	}
	return merged
}

// addRoutes gives a service each of its requested routes whose host or port is free. If the container is not on the
// network that its settings name, the service gets no route but a configuration error, and is marked in dependsOnState.
func (p *plan) addRoutes(s *plannedService) {
	if name := s.service.Network; name != "" {
		var names []string
		for _, network := range s.container.Networks {
			names = append(names, network.Names...)
		}
		if !slices.Contains(names, name) {
			p.dependsOnState[s.entry] = true
			p.addError(s.entry, "label proxy.network", fmt.Sprintf("the container is not on a network %q", name),
				spelling.Suggest(name, names, "attach it to that network, or name one that it is on"), "its routes are disabled")
			return
		}
	}
	for _, route := range s.requested {
		if p.reserveAddress(route, s.container.Name) {
			s.routes = append(s.routes, route)
		}
	}
}

// warnOfAutoRemove adds a warning if the container's settings ask for a stop, at which the engine would delete it.
func (p *plan) warnOfAutoRemove(e *entry) {
	sleep := &e.service.Sleep
	maySleep := sleep.IdleTimeout > 0 || sleep.Group != "" || !e.selected // an unselected container is a dependency, and sleeps with its dependents
	wouldStop := sleep.Method() != config.Pause || sleep.StopAfter > 0
	if e.container.AutoRemove && maySleep && wouldStop {
		p.faults = append(p.faults, config.Fault{
			Severity: config.Warning, Service: e.container.Name, Place: "the container's AutoRemove",
			Problem: "it was started with --rm, so a stop would delete it with its anonymous volumes",
			Fix:     "create it without --rm, or set proxy.stop_method to pause and no proxy.stop_after",
			Effect:  "it is paused in place of stopped",
		})
	}
}

// addError adds a configuration error about a container to the plan.
func (p *plan) addError(e *entry, place, problem, fix, effect string) {
	p.faults = append(p.faults, config.Fault{
		Severity: config.Error, Service: e.container.Name, Place: place, Problem: problem, Fix: fix, Effect: effect,
	})
}

// sleepSettings returns the service's sleep settings. Sleep is turned off if the service has lost
// all its routes, since nothing could wake it, or if a directory of proxy.idle_watch is inaccessible.
func (s *plannedService) sleepSettings() config.Sleep {
	sleep := s.service.Sleep
	lostAllRoutes := s.service.Unroutable || s.allUnbound || len(s.routes) == 0 && len(s.service.Routes) > 0
	if lostAllRoutes || s.idleDirMissing {
		sleep.Disable()
	}
	return sleep
}
