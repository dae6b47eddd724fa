package engine

import (
	"context"
	"fmt"
	"log/slog"

	"dormouse/config"
	"dormouse/provider"
)

// Engine is one entry of the table. Its functions take the settings as an
// argument, so that a reload changes nothing in the Engine itself.
type Engine struct {
	// Name is what users see, and what a workload names as its provider.
	Name string
	// OnHost is set if the engine's apps listen on this machine's own addresses.
	OnHost bool

	// enabled reports whether the settings ask for the engine.
	enabled func(*config.Server) bool
	// fixed, if set, lists the settings that enabled and open read and that a reload cannot change.
	fixed func(*config.Server) []Setting
	// open makes the client. It must not wait for the engine, which may be unreachable.
	open func(*config.Server, Env) (Client, error)

	// declared is set for an engine whose services are written in the server
	// file, and lists them. Their names are the ids of their containers.
	declared func(*config.Server) []*config.Service
	// readLabels is set for every other engine. Its results are those of [Engine.Describe].
	readLabels func(*config.Server, provider.Container) (config.Service, config.Faults, bool)
	// locate is set for an engine that has scopes. It returns the container's scope, its name
	// in that scope, and its replica number. Each is empty if the container has none.
	locate func(provider.Container) (scope, name, replica string)

	// Client is empty until [Engine.Open] has succeeded.
	Client
}

// Client is the connection to an engine. Provider and Close are always set. Each
// other field is a capability, and is nil if the engine lacks that capability.
type Client struct {
	Provider provider.Provider
	// Close frees the client's resources. Containers stay as they are.
	Close func()

	// Factory makes and removes the containers of tenants' pools.
	Factory provider.Factory
	// Redeclare replaces the services that the engine has from the server file. It calls drain
	// before it stops a service, and returns the new id of each renamed service by its old id.
	Redeclare func(settings *config.Server, drain func(id string)) (renamed map[string]string)
	// ClusterKey is for an engine that other nodes of a cluster may reach too. It returns
	// the key by which the nodes agree on one owner for the engine's services.
	ClusterKey func(context.Context) (string, error)
}

// Env is what a running server lends to its engines. It is empty in a preview.
type Env struct {
	// DataDir is the server's data directory.
	DataDir string
	Log     *slog.Logger
}

// Open sets the engine's Client. It succeeds even while the engine is unreachable.
func (e *Engine) Open(settings *config.Server, env Env) (err error) {
	e.Client, err = e.open(settings, env)
	return err
}

// Preview returns the containers of an engine that is not open, and changes nothing.
// If the engine's services are written in the server file, the engine is not contacted.
func (e *Engine) Preview(ctx context.Context, settings *config.Server) ([]provider.Container, error) {
	if e.IsDeclared() {
		return e.DeclaredContainers(settings), nil
	}
	client, err := e.open(settings, Env{})
	if err != nil {
		return nil, err
	}
	defer client.Close()
	return client.Provider.List(ctx)
}

// Factories returns, by engine name, the factories of the open engines that can run tenants' pools.
func Factories(engines []*Engine) map[config.ProviderName]provider.Factory {
	factories := map[config.ProviderName]provider.Factory{}
	for _, e := range engines {
		if e.Factory != nil {
			factories[config.ProviderName(e.Name)] = e.Factory
		}
	}
	return factories
}

// clusterKey returns a [Client.ClusterKey] function, whose key joins kind, the id that identify returns, and requiredLabel. The
// key is stored in the database. It includes the label so that nodes which select different containers do not compete.
func clusterKey(kind string, identify func(context.Context) (string, error), requiredLabel string) func(context.Context) (string, error) {
	return func(ctx context.Context) (string, error) {
		id, err := identify(ctx)
		return fmt.Sprintf("%s %s %s", kind, id, requiredLabel), err
	}
}

// Describe returns a container's service settings, from the server file or from its labels, and the
// configuration errors in them. selected is false for a container that asks for nothing. Such a container
// becomes a service only if a selected container depends on it. A service that opts into Sablier's API gets a
// default idle timeout if that API is served, and otherwise a warning if it has no route.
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
