package catalog

import (
	"maps"
	"reflect"
	"slices"
	"sync/atomic"

	"dormouse/config"
	"dormouse/internal/engine"
	"dormouse/provider"
	"dormouse/watcher"
)

// entry is a container with its service settings. It lasts as long as the container, across plans.
type entry struct {
	source    *source
	container provider.Container

	// service, faults and selected are the results of [engine.Engine.Describe].
	service  config.Service
	faults   config.Faults
	selected bool
	// requested are the service's routes, including any that lose a conflict.
	requested []*config.Route

	// stale is set if the container has changed since the catalog last inspected it.
	stale bool
	// allUnbound is set while every route of the service waits for a port that is taken.
	allUnbound bool
	// watchedDirs are the local directories behind proxy.idle_watch, or nil while any of
	// them is inaccessible. The watcher reads them without the catalog's lock.
	watchedDirs atomic.Pointer[[]string]

	watched *watcher.Service // nil unless the container is in the plan
}

// newEntry returns the entry for one of src's containers, with its service settings read.
func newEntry(src *source, c provider.Container) *entry {
	e := &entry{source: src}
	e.update(c)
	return e
}

// update stores a newer inspection of the container, and clears stale. It reads the service settings again only if the
// name has changed, or the labels, exposed ports or stop timeout, which an update of a Swarm service can change.
func (e *entry) update(c provider.Container) {
	if c.Name != e.container.Name || !maps.Equal(c.Labels, e.container.Labels) || !slices.Equal(c.Exposed, e.container.Exposed) ||
		!reflect.DeepEqual(c.StopTimeout, e.container.StopTimeout) {
		e.readSettings(c)
	}
	e.container = c
	e.stale = false
}

// readSettings sets the entry's service settings and routes from c's labels, or from the server file.
func (e *entry) readSettings(c provider.Container) {
	e.service, e.faults, e.selected = e.source.Describe(e.source.settings, c)
	e.requested = reuseRoutes(e.requested, e.service.Routes)
}

// replica returns the identity of the service that the container runs, and the container's number in it.
func (e *entry) replica() engine.Replica { return e.source.Identify(e.container) }

// reuseRoutes returns a pointer for each of routes. For a route that is unchanged, apart
// from its place in a file, that is the pointer from previous, so that the proxy keeps the
// route's connections and rate limits. For any other route it points to a new copy.
func reuseRoutes(previous []*config.Route, routes []config.Route) (pointers []*config.Route) {
	unused := make(map[string]*config.Route, len(previous))
	for _, route := range previous {
		unused[route.Alias] = route
	}
	for _, route := range routes {
		old := unused[route.Alias]
		delete(unused, route.Alias)
		if old != nil {
			old.Place = route.Place // this is safe, since only the catalog reads Place
		}
		if reflect.DeepEqual(old, &route) {
			pointers = append(pointers, old)
		} else {
			pointers = append(pointers, &route)
		}
	}
	return pointers
}
