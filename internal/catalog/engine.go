package catalog

import (
	"slices"

	"dormouse/config"
	"dormouse/internal/cluster"
	"dormouse/provider"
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
	// Redeclare, if set, hands the engine the services that Describe knows from the server file. It calls
	// drain before it stops one, and returns the new ids of those that go on under another name.
	Redeclare func(drain func(id string)) (renamed map[string]string)
	// names are those of the services in the server file.
	names []string
	// Share is set where other nodes may reach the engine too.
	Share *cluster.SharedEngine
	role  cluster.Role
}

// Docker is the engine whose containers are described by their labels.
func Docker(p provider.Provider, settings config.Docker, defaults config.Sleep) Engine {
	return Engine{Name: "docker", Provider: p, Describe: func(c provider.Container) (config.Service, config.Faults, bool) {
		defaults := withOwnStop(defaults, c)
		if !settings.Selects(c.Labels) || isOneOff(c) {
			return config.Unlabelled(c.Name, c.Labels, defaults), nil, false
		}
		service, faults := config.FromLabels(c.Name, c.Labels, c.Exposed, defaults)
		return service, faults, true
	}}
}

// withOwnStop puts what a container says about its stop in place of the
// server's defaults, so that only its labels override that.
func withOwnStop(defaults config.Sleep, c provider.Container) config.Sleep {
	if c.StopTimeout != nil {
		defaults.StopTimeout = *c.StopTimeout
	}
	// Without a default, the engine sends the container's own, and stop_method kill means SIGKILL.
	if c.StopSignal != "" && defaults.StopSignal != "" {
		defaults.StopSignal = c.StopSignal
	}
	return defaults
}

// Processes is the engine of the server file's local commands.
func Processes(p provider.Provider, processes []config.Process) Engine {
	var services []config.Service
	for _, process := range processes {
		services = append(services, process.Service)
	}
	return declared("process", p, services)
}

// Proxmox is the engine of the server file's guests.
func Proxmox(p provider.Provider, guests []config.Guest) Engine {
	var services []config.Service
	for _, guest := range guests {
		services = append(services, guest.Service)
	}
	return declared("proxmox", p, services)
}

func declared(name string, p provider.Provider, services []config.Service) Engine {
	var names []string
	for _, service := range services {
		names = append(names, service.Name)
	}
	return Engine{Name: name, Provider: p, names: names, Describe: func(c provider.Container) (config.Service, config.Faults, bool) {
		i := slices.IndexFunc(services, func(s config.Service) bool { return s.Name == c.Name })
		if i < 0 {
			return config.Service{Name: c.Name}, nil, false
		}
		return services[i], nil, true
	}}
}

// WithSablier lets the services that opt into Sablier's API sleep, if that is served to wake them.
func (e Engine) WithSablier(served bool) Engine {
	describe := e.Describe
	e.Describe = func(c provider.Container) (config.Service, config.Faults, bool) {
		service, faults, selected := describe(c)
		switch {
		case !service.Sablier.Enabled:
		case served && service.Sleep.IdleTimeout == 0:
			service.Sleep.IdleTimeout = config.DefaultSession
		case !served && len(service.Routes) == 0:
			faults = append(faults, config.Fault{
				Severity: config.Warning, Service: service.Name, Place: "label sablier.enable", Problem: "Sablier's API is not served",
				Fix: "start dormouse with --sablier ADDR", Effect: "nothing wakes it",
			})
		}
		return service, faults, selected
	}
	return e
}
