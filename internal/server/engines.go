package server

import (
	"context"
	"time"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/catalog"
	"dormouse/internal/tenant"
	"dormouse/provider"
	"dormouse/provider/docker"
	"dormouse/provider/process"
)

const previewTimeout = 30 * time.Second

// openEngines lists processes first, so that the server file beats a label.
func (s *Server) openEngines(dir dataDir) ([]catalog.Engine, map[config.ProviderName]provider.Factory, error) {
	local, err := process.New(dir.path(processDir), s.settings.Processes)
	if err != nil {
		return nil, nil, err
	}
	engines := []catalog.Engine{catalog.Processes(local, s.settings.Processes)}
	factories := map[config.ProviderName]provider.Factory{config.ProcessProvider: local}
	if s.settings.Docker.Enabled {
		p, err := docker.New(s.settings.Docker)
		if err != nil {
			return nil, nil, err
		}
		s.atClose(func() { p.Close() })
		engines, factories[config.DockerProvider] = append(engines, catalog.Docker(p, s.settings.Docker, s.settings.Defaults)), p
	}
	return engines, factories, nil
}

// Preview returns the services, routes and faults that a server with these
// settings and workloads would have. It only reads.
func Preview(ctx context.Context, settings config.Server, workloads []*config.Workload) api.Overview {
	var declared []provider.Container
	for _, p := range settings.Processes {
		declared = append(declared, provider.Container{ID: p.Name, Name: p.Name})
	}
	var labelled []provider.Container
	var status []catalog.EngineStatus
	if settings.Docker.Enabled {
		var err error
		labelled, err = listDocker(ctx, settings.Docker)
		status = append(status, catalog.EngineStatus{Name: "docker", Err: err})
	}
	view := catalog.Preview(
		[]catalog.Engine{catalog.Processes(nil, settings.Processes), catalog.Docker(nil, settings.Docker, settings.Defaults)},
		[][]provider.Container{declared, labelled})
	view.Engines = status
	var pools []tenant.PoolView
	for _, w := range workloads {
		pools = append(pools, tenant.PoolView{Workload: w, Depth: w.Container.Warm})
	}
	return api.NewOverview(view, pools)
}

func listDocker(ctx context.Context, settings config.Docker) ([]provider.Container, error) {
	p, err := docker.New(settings)
	if err != nil {
		return nil, err
	}
	defer p.Close()
	ctx, cancel := context.WithTimeout(ctx, previewTimeout)
	defer cancel()
	return p.List(ctx)
}
