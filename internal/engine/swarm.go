package engine

import (
	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/swarm"
)

// Swarm returns the table's entry for the services of a Docker Swarm.
func Swarm() *Engine {
	return &Engine{
		Name:    "swarm",
		enabled: func(s *config.Server) bool { return s.Swarm.Enabled },
		fixed: func(s *config.Server) []Setting {
			return []Setting{{"swarm.enabled", &s.Swarm.Enabled}, {"swarm.host", &s.Swarm.Host}}
		},
		open:       openSwarm,
		readLabels: readSwarmLabels,
		locate:     locateInStackOrProject,
	}
}

// openSwarm makes the client for a Swarm manager, without contacting it.
func openSwarm(settings *config.Server, _ Env) (Client, error) {
	p, err := swarm.New(settings.Swarm, settings.Docker)
	if err != nil {
		return Client{}, err
	}
	return Client{Provider: p, Close: func() { p.Close() }, ClusterKey: clusterKey("swarm", p.Identity, settings.Swarm.RequireLabel)}, nil
}

// readSwarmLabels returns the settings that a Swarm service's labels give it, as [Engine.Describe]
// defines them. It raises the stop timeout to the service's own grace period.
func readSwarmLabels(settings *config.Server, c provider.Container) (service config.Service, faults config.Faults, selected bool) {
	service = config.UnlabelledSwarm(c.Name, settings.Defaults)
	if selected = settings.Swarm.Selects(c.Labels); selected {
		service, faults = config.FromSwarmLabels(c.Name, c.Labels, c.Exposed, settings.Defaults, c.Obstacle)
	}
	// Swarm always gives a task its own grace period, so the wait for the stop must be no shorter.
	if c.StopTimeout != nil {
		service.Sleep.StopTimeout = max(service.Sleep.StopTimeout, *c.StopTimeout)
	}
	return service, faults, selected
}
