package catalog

import (
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/watcher"
)

// entry is a container with its settings.
type entry struct {
	engine *Engine
	// rank orders engines. The lower one wins a dispute.
	rank      int
	container provider.Container
	service   config.Service
	offered   []*config.Route // the service's routes, before any dispute
	faults    config.Faults
	selected  bool

	// stale is set once the container has changed since it was last inspected.
	stale bool
	// deaf is set while each of its routes waits for a port that is taken.
	deaf bool
	// idleDirs are the local directories behind proxy.idle_watch, or nil while one
	// is out of sight. The watcher reads them without the catalog's lock.
	idleDirs atomic.Pointer[[]string]

	watched *watcher.Service // nil unless it is in the plan
}

func newEntry(engine *Engine, rank int, c provider.Container) *entry {
	e := &entry{engine: engine, rank: rank}
	e.update(c)
	return e
}

// update takes a newer view of the container. Its settings are read again only
// for a new name, or for what an update of a Swarm service can change.
func (e *entry) update(c provider.Container) {
	if c.Name != e.container.Name || !maps.Equal(c.Labels, e.container.Labels) || !slices.Equal(c.Exposed, e.container.Exposed) ||
		!reflect.DeepEqual(c.StopTimeout, e.container.StopTimeout) {
		e.describe(c)
	}
	e.container, e.stale = c, false
}

func (e *entry) describe(c provider.Container) {
	e.service, e.faults, e.selected = e.engine.Describe(c)
	e.offered = renew(e.offered, e.service.Routes)
}

// renew returns pointers to copies of routes. One that has at most moved in its
// file keeps its pointer, and with that its connections and rate limits.
func renew(before []*config.Route, routes []config.Route) (renewed []*config.Route) {
	known := make(map[string]*config.Route, len(before))
	for _, route := range before {
		known[route.Alias] = route
	}
	for _, route := range routes {
		old := known[route.Alias]
		if old != nil {
			old.Place = route.Place // which only the catalog reads
		}
		if delete(known, route.Alias); reflect.DeepEqual(old, &route) {
			renewed = append(renewed, old)
		} else {
			renewed = append(renewed, &route)
		}
	}
	return renewed
}

// composeService identifies a service of a Compose project, or of a stack.
type composeService struct{ project, service string }

func composeServiceOf(c provider.Container) (composeService, bool) {
	if stack := c.Labels[config.StackLabel]; stack != "" {
		return composeService{stack, strings.TrimPrefix(c.Name, stack+"_")}, true
	}
	s := composeService{c.Labels["com.docker.compose.project"], c.Labels["com.docker.compose.service"]}
	return s, s.service != "" && !isOneOff(c)
}

// replica identifies one container of a Compose service, across recreations.
type replica struct {
	composeService
	number string
}

func replicaOf(c provider.Container) (replica, bool) {
	service, composed := composeServiceOf(c)
	r := replica{service, c.Labels["com.docker.compose.container-number"]}
	return r, composed && r.number != ""
}

// isOneOff knows a container of "compose run", which inherits its service's labels.
func isOneOff(c provider.Container) bool {
	return strings.EqualFold(c.Labels["com.docker.compose.oneoff"], "true")
}
