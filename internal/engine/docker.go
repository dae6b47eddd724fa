package engine

import (
	"strings"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/docker"
)

// composeLabel is the prefix of the labels that Compose puts on its containers.
const composeLabel = "com.docker.compose."

// Docker returns the table's entry for the containers of Docker, or of an engine that speaks its API.
func Docker() *Engine {
	return &Engine{
		Name:    string(config.DockerProvider),
		enabled: func(s *config.Server) bool { return s.Docker.Enabled },
		fixed: func(s *config.Server) []Setting {
			return []Setting{{"docker.enabled", &s.Docker.Enabled}, {"docker.host", &s.Docker.Host}, {"docker.tenant_subnets", &s.Docker.TenantSubnets}}
		},
		open:       openDocker,
		readLabels: readDockerLabels,
		locate:     locateInStackOrProject,
	}
}

// openDocker makes the client for Docker, without contacting it.
func openDocker(settings *config.Server, _ Env) (Client, error) {
	p, err := docker.New(settings.Docker)
	if err != nil {
		return Client{}, err
	}
	return Client{Provider: p, Close: func() { p.Close() }, Factory: p, ClusterKey: clusterKey("docker", p.Identity, settings.Docker.RequireLabel)}, nil
}

// readDockerLabels returns the settings that a container's labels give it, as [Engine.Describe] defines them. A container of
// "compose run" is never selected. While Swarm is enabled, nor is that of a Swarm task, which gets a warning instead.
func readDockerLabels(settings *config.Server, c provider.Container) (service config.Service, faults config.Faults, selected bool) {
	defaults := withOwnStopSettings(settings.Defaults, c)
	if !settings.Docker.Selects(c.Labels) || isOneOff(c) {
		return config.Unlabelled(c.Name, c.Labels, defaults), nil, false
	}
	if swarmService := c.Labels[config.TaskLabel]; swarmService != "" && settings.Swarm.Enabled {
		return config.Service{Name: c.Name, Sleep: config.DefaultSleep()}, config.Faults{{
			Severity: config.Warning, Service: c.Name, Place: "the container's labels",
			Problem: "it is a task of the Swarm service " + swarmService + ", and only a service's own labels are read",
			Fix:     `move them under "deploy: labels:"`, Effect: "they are ignored",
		}}, false
	}
	service, faults = config.FromLabels(c.Name, c.Labels, c.Exposed, defaults)
	return service, faults, true
}

// withOwnStopSettings returns defaults with the container's own stop timeout and stop signal, where it has them, in
// place of the server's, so that only a label overrides those. If defaults has no signal, it gets none.
func withOwnStopSettings(defaults config.Sleep, c provider.Container) config.Sleep {
	if c.StopTimeout != nil {
		defaults.StopTimeout = *c.StopTimeout
	}
	// An empty signal stays empty. The engine then sends the container's own, and stop_method kill means SIGKILL.
	if c.StopSignal != "" && defaults.StopSignal != "" {
		defaults.StopSignal = c.StopSignal
	}
	return defaults
}

// locateInStackOrProject reads from a container's labels its Swarm stack or Compose project, its service name there, and
// its replica number. Each is empty if the container has none. A container of "compose run" has only its project.
func locateInStackOrProject(c provider.Container) (scope, name, replica string) {
	if stack := c.Labels[config.StackLabel]; stack != "" {
		return stack, strings.TrimPrefix(c.Name, stack+"_"), ""
	}
	project, service := c.Labels[composeLabel+"project"], c.Labels[composeLabel+"service"]
	if service == "" || isOneOff(c) {
		return project, "", ""
	}
	return project, service, c.Labels[composeLabel+"container-number"]
}

// isOneOff reports whether "compose run" made the container, which then only inherits its service's labels.
func isOneOff(c provider.Container) bool {
	return strings.EqualFold(c.Labels[composeLabel+"oneoff"], "true")
}
