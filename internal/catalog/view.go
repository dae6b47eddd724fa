package catalog

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"dormouse/config"
	"dormouse/internal/cluster"
	"dormouse/internal/engine"
	"dormouse/provider"
	"dormouse/watcher"
)

// View is a copy of the catalog's contents at one moment.
type View struct {
	// Services are sorted by name.
	Services []Service
	// Static routes lead to a fixed address rather than to a service.
	Static  []*config.Route
	Engines []EngineStatus
	Faults  config.Faults
}

// Service is one service of a [View].
type Service struct {
	// Watched is nil in a preview.
	Watched      *watcher.Service
	Name, Engine string
	Sleep        config.Sleep
	Routes       []*config.Route
	DependsOn    []string
	Sablier      config.Sablier
	// BehindTraefik is set for a container that Traefik routes by its labels.
	BehindTraefik bool
	// Share is the service's engine, if another node may own that. Otherwise it is nil.
	Share *cluster.SharedEngine

	// scopedName is the service's name in its Compose project or stack.
	scopedName string
}

// EngineStatus says whether an engine is connected.
type EngineStatus struct {
	Name string
	// Err is why the engine is unreachable, or nil while it is connected.
	Err error
}

// View returns the current services, routes, engines and configuration errors.
func (c *Catalog) View() View {
	c.mu.Lock()
	defer c.mu.Unlock()
	v := View{Services: c.plan.serviceViews(), Static: c.plan.static, Faults: c.faults}
	for _, src := range c.sources {
		v.Engines = append(v.Engines, EngineStatus{src.Name, src.err})
	}
	return v
}

// Preview returns the view that a catalog would have if each engine had the containers
// at its index. It changes nothing, and the engines need not be open.
func Preview(settings *config.Server, engines []*engine.Engine, containers [][]provider.Container) View {
	var entries []*entry
	for rank, e := range engines {
		src := &source{Engine: e, rank: rank, settings: settings}
		for _, c := range containers[rank] {
			entries = append(entries, newEntry(src, c))
		}
	}
	p := makePlan(entries, reuseRoutes(nil, settings.Routes), true)
	return View{Services: p.serviceViews(), Static: p.static, Faults: p.faults}
}

// bookable returns the plan's services that have opted into Sablier's API.
func (p *plan) bookable() (services []Service) {
	for _, s := range p.services {
		if s.service.Sablier.Enabled {
			services = append(services, s.view())
		}
	}
	return services
}

// serviceViews returns all of the plan's services, sorted by name.
func (p *plan) serviceViews() []Service {
	services := make([]Service, len(p.services))
	for i, s := range p.services {
		services[i] = s.view()
	}
	slices.SortFunc(services, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return services
}

func (s *plannedService) view() Service {
	service := Service{
		Watched: s.watched, Name: s.container.Name, Engine: s.source.Name,
		Sleep: s.container.SafeSleep(s.sleepSettings()), Routes: s.routes, Sablier: s.service.Sablier, Share: s.source.shared,
		BehindTraefik: isBehindTraefik(s.container.Labels), scopedName: s.replica().Name,
	}
	for _, d := range s.dependencies {
		service.DependsOn = append(service.DependsOn, d.on.container.Name)
	}
	return service
}

// isBehindTraefik returns the value of the label traefik.enable, or else whether there is any label of Traefik's.
func isBehindTraefik(labels map[string]string) (behind bool) {
	for name, value := range labels {
		setting, isTraefiks := strings.CutPrefix(strings.ToLower(name), "traefik.")
		if enabled, err := strconv.ParseBool(value); isTraefiks && setting == "enable" && err == nil {
			return enabled
		}
		behind = behind || isTraefiks
	}
	return behind
}

// Bookable lists the services that have opted into Sablier's API, and so accept its
// timed leases. It takes no lock. The caller must not change the result.
func (c *Catalog) Bookable() []Service { return *c.bookable.Load() }

// Find looks a service up by its name, else by one of its aliases in any letter case, else by its
// name in a Compose project or Swarm stack. A name that matches several services is not found.
func (v View) Find(name string) (Service, bool) {
	for _, matches := range []func(Service) bool{
		func(s Service) bool { return s.Name == name },
		func(s Service) bool {
			return slices.ContainsFunc(s.Routes, func(r *config.Route) bool { return strings.EqualFold(r.Alias, name) })
		},
		func(s Service) bool { return s.scopedName == name },
	} {
		if i := slices.IndexFunc(v.Services, matches); i >= 0 {
			return v.Services[i], !slices.ContainsFunc(v.Services[i+1:], matches)
		}
	}
	return Service{}, false
}
