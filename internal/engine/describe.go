package engine

import (
	"dormouse/config"
	"dormouse/provider"
)

// Describe returns a container's service settings, from the server file or from its labels,
// and the configuration errors in them. selected is false for a container that asks for
// nothing. Such a container becomes a service only if a selected container depends on it.
func (e *Engine) Describe(settings *config.Server, c provider.Container) (service config.Service, faults config.Faults, selected bool) {
	if e.IsDeclared() {
		service, selected = e.findDeclared(settings, c.Name)
	} else {
		service, faults, selected = e.readLabels(settings, c)
	}

	// A service that opts into Sablier's API may sleep if that API is served to wake it.
	switch served := settings.Sablier != ""; {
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

// IsDeclared reports whether the engine's services are written in the server file, rather than in labels.
func (e *Engine) IsDeclared() bool { return e.declared != nil }

// findDeclared returns the named service of the server file, or else an empty service of that name.
func (e *Engine) findDeclared(settings *config.Server, name string) (service config.Service, found bool) {
	for _, declared := range e.declared(settings) {
		if declared.Name == name {
			return *declared, true
		}
	}
	return config.Service{Name: name}, false
}

// DeclaredContainers returns a stopped placeholder container for each service that the
// server file gives this engine. It is only for an engine whose IsDeclared is true.
func (e *Engine) DeclaredContainers(settings *config.Server) (containers []provider.Container) {
	for _, service := range e.declared(settings) {
		containers = append(containers, provider.Container{ID: service.Name, Name: service.Name, State: provider.Stopped})
	}
	return containers
}
