package catalog

import (
	"slices"
	"strings"
	"sync/atomic"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/watcher"
)

// Engine is a source of containers.
type Engine struct {
	Name     string
	Provider provider.Provider
	// Describe reads a container's settings. One that is not selected becomes
	// a service only if a selected one depends on it.
	Describe func(provider.Container) (service config.Service, faults config.Faults, selected bool)
	// Tap, if set, gets each of the engine's events too, so that one stream serves all. It must not block.
	Tap func(provider.Event)
}

// Docker is the engine whose containers are described by their labels.
func Docker(p provider.Provider, settings config.Docker, defaults config.Sleep) Engine {
	return Engine{Name: "docker", Provider: p, Describe: func(c provider.Container) (config.Service, config.Faults, bool) {
		if !settings.Selects(c.Labels) || isOneOff(c) {
			return config.Unlabelled(c.Name, c.Labels, defaults), nil, false
		}
		service, faults := config.FromLabels(c.Name, c.Labels, c.Exposed, defaults)
		return service, faults, true
	}}
}

// Processes is the engine whose containers are declared in the server file.
func Processes(p provider.Provider, declared []config.Process) Engine {
	return Engine{Name: "process", Provider: p, Describe: func(c provider.Container) (config.Service, config.Faults, bool) {
		i := slices.IndexFunc(declared, func(d config.Process) bool { return d.Name == c.Name })
		if i < 0 {
			return config.Service{Name: c.Name}, nil, false
		}
		return declared[i].Service, nil, true
	}}
}

// entry is a container with its settings.
type entry struct {
	engine *Engine
	// rank orders engines. The lower one wins a dispute.
	rank      int
	container provider.Container
	service   config.Service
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

// update takes a newer view of the container. Labels never change, so they are
// read again only for a new name: the watcher knows routes by their pointers.
func (e *entry) update(c provider.Container) {
	if c.Name != e.container.Name {
		e.service, e.faults, e.selected = e.engine.Describe(c)
	}
	e.container, e.stale = c, false
}

// composeService identifies a service of a Compose project.
type composeService struct{ project, service string }

func composeServiceOf(c provider.Container) (composeService, bool) {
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
