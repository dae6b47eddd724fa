package server

import (
	"context"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/catalog"
	"dormouse/internal/certs"
	"dormouse/internal/tenant"
	"dormouse/provider"
	"dormouse/provider/docker"
	"dormouse/provider/process"
	"dormouse/provider/proxmox"
	"dormouse/provider/swarm"
)

const previewTimeout = 30 * time.Second

// providers are those that the settings ask for. All but process may be nil.
type providers struct {
	process *process.Provider
	docker  *docker.Provider
	proxmox *proxmox.Provider
	swarm   *swarm.Provider
}

func (s *Server) openProviders(dir dataDir) (err error) {
	settings, p := s.current(), &s.providers
	if p.process, err = process.New(dir.path(processDir), settings.Processes); err != nil {
		return err
	}
	p.process.SetLogger(s.log)
	s.atClose(p.process.Close)
	if settings.Proxmox.URL != "" {
		if p.proxmox, err = proxmox.New(settings.Proxmox); err != nil {
			return err
		}
		s.atClose(p.proxmox.Close)
	}
	if settings.Swarm.Enabled {
		if p.swarm, err = swarm.New(settings.Swarm, settings.Docker); err != nil {
			return err
		}
		s.atClose(func() { p.swarm.Close() })
	}
	if settings.Docker.Enabled {
		if p.docker, err = docker.New(settings.Docker); err != nil {
			return err
		}
		s.atClose(func() { p.docker.Close() })
	}
	return nil
}

// engines lists those of the server file first, so that it beats a label.
func (p *providers) engines(settings *config.Server) []catalog.Engine {
	processes := catalog.Processes(p.process, settings.Processes)
	processes.Redeclare = func(drain func(string)) map[string]string { return p.process.Redeclare(settings.Processes, drain) }
	engines := []catalog.Engine{processes}
	if settings.Proxmox.URL != "" {
		guests := catalog.Proxmox(p.proxmox, settings.Proxmox.Guests)
		guests.Redeclare = func(func(string)) map[string]string { return p.proxmox.Redeclare(settings.Proxmox.Guests) }
		engines = append(engines, guests)
	}
	if settings.Swarm.Enabled {
		engines = append(engines, catalog.Swarm(p.swarm, settings.Swarm, settings.Defaults))
	}
	if settings.Docker.Enabled {
		engines = append(engines, catalog.Docker(p.docker, settings.Docker, settings.Defaults).WithoutTasks(settings.Swarm.Enabled))
	}
	for i, engine := range engines {
		engines[i] = engine.WithSablier(settings.Sablier != "")
	}
	return engines
}

func (p *providers) factories() map[config.ProviderName]provider.Factory {
	factories := map[config.ProviderName]provider.Factory{config.ProcessProvider: p.process}
	if p.docker != nil {
		factories[config.DockerProvider] = p.docker
	}
	return factories
}

// Preview returns the services, routes and faults that a server with these
// settings and workloads would have. It only reads.
func Preview(ctx context.Context, settings config.Server, workloads []*config.Workload) api.Overview {
	found := map[string][]provider.Container{}
	for _, p := range settings.Processes {
		found["process"] = append(found["process"], provider.Container{ID: p.Name, Name: p.Name})
	}
	for _, g := range settings.Proxmox.Guests {
		found["proxmox"] = append(found["proxmox"], provider.Container{ID: g.Name, Name: g.Name})
	}
	var status []catalog.EngineStatus
	list := func(name string, p lister, err error) {
		if err == nil {
			defer p.Close()
			ctx, cancel := context.WithTimeout(ctx, previewTimeout)
			defer cancel()
			found[name], err = p.List(ctx)
		}
		status = append(status, catalog.EngineStatus{Name: name, Err: err})
	}
	if settings.Swarm.Enabled {
		p, err := swarm.New(settings.Swarm, settings.Docker)
		list("swarm", p, err)
	}
	if settings.Docker.Enabled {
		p, err := docker.New(settings.Docker)
		list("docker", p, err)
	}
	engines := new(providers).engines(&settings)
	var containers [][]provider.Container
	for _, engine := range engines {
		containers = append(containers, found[engine.Name])
	}
	view := catalog.Preview(engines, containers, settings.Routes...)
	view.Engines = status
	_, pageFaults := loadingPage(settings)
	if view.Faults = slices.Concat(pageFaults, portFaults(&settings, view), view.Faults); settings.HTTPS != "" {
		view.Faults = append(certs.Check(settings.TLS), view.Faults...)
	}
	var pools []tenant.PoolView
	for _, w := range workloads {
		pools = append(pools, tenant.PoolView{Workload: w, Depth: w.Container.Warm})
	}
	return api.NewOverview(view, pools)
}

// lister is an engine that a preview opens for one look.
type lister interface {
	List(ctx context.Context) ([]provider.Container, error)
	Close() error
}
