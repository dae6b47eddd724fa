package server

import (
	"context"
	"time"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/catalog"
	"dormouse/provider"
	"dormouse/provider/docker"
	"dormouse/provider/process"
)

const previewTimeout = 30 * time.Second

// openEngines lists processes first, so that the server file beats a label.
func (s *Server) openEngines(dir dataDir) ([]catalog.Engine, error) {
	var engines []catalog.Engine
	if len(s.settings.Processes) > 0 {
		p, err := process.New(dir.path(processDir), s.settings.Processes)
		if err != nil {
			return nil, err
		}
		engines = append(engines, catalog.Processes(p, s.settings.Processes))
	}
	if s.settings.Docker.Enabled {
		p, err := docker.New(s.settings.Docker.Host)
		if err != nil {
			return nil, err
		}
		s.atClose(func() { p.Close() })
		engines = append(engines, catalog.Docker(p, s.settings.Docker, s.settings.Defaults))
	}
	return engines, nil
}

// Preview returns the services, routes and faults that a server with these
// settings would have. It only reads.
func Preview(ctx context.Context, settings config.Server) api.Overview {
	var declared []provider.Container
	for _, p := range settings.Processes {
		declared = append(declared, provider.Container{ID: p.Name, Name: p.Name})
	}
	var labelled []provider.Container
	var status []catalog.EngineStatus
	if settings.Docker.Enabled {
		var err error
		labelled, err = listDocker(ctx, settings.Docker.Host)
		status = append(status, catalog.EngineStatus{Name: "docker", Err: err})
	}
	view := catalog.Preview(
		[]catalog.Engine{catalog.Processes(nil, settings.Processes), catalog.Docker(nil, settings.Docker, settings.Defaults)},
		[][]provider.Container{declared, labelled})
	view.Engines = status
	return api.NewOverview(view)
}

func listDocker(ctx context.Context, host string) ([]provider.Container, error) {
	p, err := docker.New(host)
	if err != nil {
		return nil, err
	}
	defer p.Close()
	ctx, cancel := context.WithTimeout(ctx, previewTimeout)
	defer cancel()
	return p.List(ctx)
}
