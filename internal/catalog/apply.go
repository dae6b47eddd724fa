package catalog

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/proxy"
	"dormouse/watcher"
)

// listenRetry is how often the catalog tries again to listen on a route's port that is taken.
const listenRetry = 2 * time.Second

// replanLocked makes a new plan from all containers, applies it to the watcher
// and the proxy, and logs the configuration errors that are new.
func (c *Catalog) replanLocked() {
	var entries []*entry
	complete := true
	for _, src := range c.sources {
		entries = slices.AppendSeq(entries, maps.Values(src.entries))
		complete = complete && src.entries != nil
	}
	previous := c.plan
	c.plan = makePlan(entries, c.static, complete)

	routes := c.registerAllLocked()
	unbound := c.options.Proxy.SetRoutes(routes, complete)
	c.handleUnboundLocked(unbound)
	c.bookable.Store(new(c.plan.bookable()))
	// Services are removed last, so that the clients who wait for them find the new routes in place.
	previous.removeServicesMissingFrom(c.plan)

	faults := slices.Concat(c.plan.faults, listenFaults(routes, unbound))
	faults.LogNew(c.options.Log, c.faults)
	c.faults = faults
}

// registerAllLocked adds or updates each service of the plan in the watcher, and returns the proxy's new route table.
func (c *Catalog) registerAllLocked() (routes []proxy.Route) {
	for _, route := range c.plan.static {
		routes = append(routes, proxy.Route{Route: route, App: c.plan.apps[route], ServiceName: route.Alias})
	}
	for _, s := range c.plan.services {
		spec := c.registerLocked(s)
		for _, route := range s.routes {
			routes = append(routes, proxy.Route{Route: route, App: c.plan.apps[route], Service: s.watched, ServiceName: spec.Name, Sleep: spec.Sleep, Owner: s.source.owner()})
		}
	}
	return routes
}

// registerLocked adds a service to the watcher, or updates it there, and refreshes the directories of its proxy.idle_watch. It
// has the watcher inspect a new service whose entry is stale. It returns the spec that the watcher was given.
func (c *Catalog) registerLocked(s *plannedService) watcher.Spec {
	spec := watcher.Spec{
		Name: s.container.Name, Sleep: s.sleepSettings(), Network: s.service.Network, Routes: s.routes,
		Obstacle: s.container.Obstacle, Signal: s.updateIdleWatch(c.options.WatchDir),
	}
	if s.obstacle != nil {
		spec.Obstacle = s.obstacle
	}
	s.source.restrictToRoleLocked(&spec)
	for _, d := range s.dependencies {
		spec.Dependencies = append(spec.Dependencies, watcher.Dependency{Service: d.on.watched, Condition: d.condition})
	}
	if s.watched != nil {
		s.watched.Configure(spec)
		return spec
	}
	s.watched = c.options.Watcher.Add(s.source.Provider, s.container, spec)
	if s.stale {
		s.watched.Look()
	}
	return spec
}

// handleUnboundLocked takes the routes whose ports the proxy could not listen on. It turns sleep off
// for each service that has no other route, and restores it for the rest. If there is any such route,
// it schedules a new plan after listenRetry, unless one is pending.
func (c *Catalog) handleUnboundLocked(unbound map[*config.Route]error) {
	for _, s := range c.plan.services {
		allUnbound := len(s.routes) > 0 && !slices.ContainsFunc(s.routes, func(r *config.Route) bool { return unbound[r] == nil })
		if allUnbound != s.allUnbound {
			s.allUnbound = allUnbound
			c.registerLocked(s)
		}
	}
	if len(unbound) > 0 && !c.retryScheduled {
		c.retryScheduled = c.background.Go(func() {
			if syncx.Sleep(c.background.Context(), listenRetry) == nil {
				c.update(func() { c.retryScheduled = false })
			}
		})
	}
}

// removeServicesMissingFrom removes from the watcher each service of p that the next plan does not have.
func (p *plan) removeServicesMissingFrom(next *plan) {
	for _, s := range p.services {
		if next.byEntry[s.entry] == nil {
			s.watched.Remove()
			s.watched = nil
		}
	}
}

// listenFaults returns a configuration error for each route whose port the proxy could not listen on.
func listenFaults(routes []proxy.Route, unbound map[*config.Route]error) (faults config.Faults) {
	for _, r := range routes {
		if err := unbound[r.Route]; err != nil {
			fix := "free the port (the container need not publish it), or choose another"
			if r.ListenPort == 0 {
				fix = "set tls and restart, or write its port as LISTEN:TARGET"
			}
			faults = append(faults, config.Fault{
				Severity: config.Error, Service: r.ServiceName, Place: r.Place,
				Problem: err.Error(), Fix: fix, Effect: fmt.Sprintf("route %s waits for it", r.Alias),
			})
		}
	}
	return faults
}
