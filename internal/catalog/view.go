package catalog

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"dormouse/config"
	"dormouse/internal/cluster"
	"dormouse/provider"
	"dormouse/watcher"
)

// View is the catalog at one moment.
type View struct {
	// Services are sorted by name.
	Services []Service
	// Static routes lead to no service.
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
	// Share is set where another node may be its owner.
	Share *cluster.SharedEngine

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
	v := View{Services: c.plan.view(), Static: c.plan.static, Faults: c.faults}
	for _, src := range c.sources {
		v.Engines = append(v.Engines, EngineStatus{src.Name, src.err})
	}
	return v
}

// Preview returns what the engines would amount to if each had the containers
// at its index. It touches nothing.
func Preview(engines []Engine, containers [][]provider.Container, static ...config.Route) View {
	var entries []*entry
	for rank, engine := range engines {
		for _, c := range containers[rank] {
			entries = append(entries, newEntry(&engine, rank, c))
		}
	}
	p := makePlan(entries, renew(nil, static), true)
	return View{Services: p.view(), Static: p.static, Faults: p.faults}
}

func (p *plan) view() []Service {
	services := make([]Service, len(p.services))
	for i, s := range p.services {
		services[i] = s.view()
	}
	slices.SortFunc(services, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return services
}

func (s *planned) view() Service {
	composed, _ := composeServiceOf(s.container)
	service := Service{
		Watched: s.watched, Name: s.container.Name, Engine: s.engine.Name,
		Sleep: s.container.SafeSleep(s.sleep()), Routes: s.routes, Sablier: s.service.Sablier, Share: s.engine.Share, composeName: composed.service,
		BehindTraefik: isBehindTraefik(s.container.Labels),
	}
	for _, d := range s.dependencies {
		service.DependsOn = append(service.DependsOn, d.on.container.Name)
	}
	return service
}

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

// Bookable lists the services that have opted into Sablier's API. It must not be changed.
func (c *Catalog) Bookable() []Service { return *c.bookable.Load() }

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
