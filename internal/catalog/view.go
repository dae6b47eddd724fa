package catalog

import (
	"cmp"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/watcher"
)

// View is the catalog at one moment.
type View struct {
	// Services are sorted by name.
	Services []Service
	Engines  []EngineStatus
	Faults   config.Faults
}

// Service is one service of a [View].
type Service struct {
	// Watched is nil in a preview.
	Watched      *watcher.Service
	Name, Engine string
	Sleep        config.Sleep
	Routes       []*config.Route
	DependsOn    []string

	composeName string
}

// EngineStatus says whether an engine is connected.
type EngineStatus struct {
	Name string
	// Err is why it is away.
	Err error
}

// View returns the catalog as it is now.
func (c *Catalog) View() View {
	c.mu.Lock()
	defer c.mu.Unlock()
	v := View{Services: c.plan.view(), Faults: c.faults}
	for _, src := range c.sources {
		v.Engines = append(v.Engines, EngineStatus{src.Name, src.err})
	}
	return v
}

// Preview returns what the engines would amount to if each had the containers
// at its index. It touches nothing.
func Preview(engines []Engine, containers [][]provider.Container) View {
	var entries []*entry
	for rank, engine := range engines {
		for _, c := range containers[rank] {
			entries = append(entries, newEntry(&engine, rank, c))
		}
	}
	p := makePlan(entries, true)
	return View{Services: p.view(), Faults: p.faults}
}

func (p *plan) view() []Service {
	services := make([]Service, len(p.services))
	for i, s := range p.services {
		composed, _ := composeServiceOf(s.container)
		services[i] = Service{
			Watched: s.watched, Name: s.container.Name, Engine: s.engine.Name,
			Sleep: s.sleep(), Routes: s.routes, composeName: composed.service,
		}
		for _, d := range s.dependencies {
			services[i].DependsOn = append(services[i].DependsOn, d.on.container.Name)
		}
	}
	slices.SortFunc(services, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return services
}

// Find looks a service up by its name, else by one of its aliases, else by its
// name in a Compose file. A name that fits several finds none.
func (v View) Find(name string) (Service, bool) {
	for _, fits := range []func(Service) bool{
		func(s Service) bool { return s.Name == name },
		func(s Service) bool {
			return slices.ContainsFunc(s.Routes, func(r *config.Route) bool { return strings.EqualFold(r.Alias, name) })
		},
		func(s Service) bool { return s.composeName == name && name != "" },
	} {
		if i := slices.IndexFunc(v.Services, fits); i >= 0 {
			return v.Services[i], !slices.ContainsFunc(v.Services[i+1:], fits)
		}
	}
	return Service{}, false
}
