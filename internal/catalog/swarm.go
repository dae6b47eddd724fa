package catalog

import (
	"dormouse/config"
	"dormouse/provider"
)

// Swarm is the engine whose services are described by their labels.
func Swarm(p provider.Provider, settings config.Swarm, defaults config.Sleep) Engine {
	return Engine{Name: "swarm", Provider: p, Describe: func(c provider.Container) (config.Service, config.Faults, bool) {
		service, selected := config.UnlabelledSwarm(c.Name, defaults), settings.Selects(c.Labels)
		var faults config.Faults
		if selected {
			service, faults = config.FromSwarmLabels(c.Name, c.Labels, c.Exposed, defaults, c.Obstacle)
		}
		// A task always gets its own grace period, so the wait for it must be no shorter.
		if c.StopTimeout != nil {
			service.Sleep.StopTimeout = max(service.Sleep.StopTimeout, *c.StopTimeout)
		}
		return service, faults, selected
	}}
}

// WithoutTasks leaves the containers of Swarm's tasks to the engine of [Swarm], if there is one.
func (e Engine) WithoutTasks(swarm bool) Engine {
	describe := e.Describe
	e.Describe = func(c provider.Container) (config.Service, config.Faults, bool) {
		service, faults, selected := describe(c)
		if !swarm || !selected || c.Labels[config.TaskLabel] == "" {
			return service, faults, selected
		}
		return config.Service{Name: c.Name, Sleep: config.DefaultSleep()}, config.Faults{{
			Severity: config.Warning, Service: c.Name, Place: "the container's labels",
			Problem: "it is a task of the Swarm service " + c.Labels[config.TaskLabel] + ", and only a service's own labels are read",
			Fix:     `move them under "deploy: labels:"`, Effect: "they are ignored",
		}}, false
	}
	return e
}
