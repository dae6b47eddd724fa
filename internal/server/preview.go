package server

import (
	"context"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/catalog"
	"dormouse/internal/certs"
	"dormouse/internal/engine"
	"dormouse/internal/tenant"
	"dormouse/provider"
)

// previewTimeout is how long a preview waits for each engine.
const previewTimeout = 30 * time.Second

// Preview returns the services, routes, pools and configuration errors that a server
// with these settings and workloads would have. It changes nothing.
func Preview(ctx context.Context, settings config.Server, workloads []*config.Workload) api.Overview {
	view := previewCatalog(ctx, &settings)
	_, pageFaults := parseLoadingPage(settings)
	view.Faults = slices.Concat(pageFaults, portFaults(&settings, view), view.Faults)
	if settings.HTTPS != "" {
		view.Faults = append(certs.Check(settings.TLS), view.Faults...)
	}
	var pools []tenant.PoolView
	for _, w := range workloads {
		pools = append(pools, tenant.PoolView{Workload: w, Depth: w.Container.Warm})
	}
	return api.NewOverview(view, pools)
}

// previewCatalog lists the containers of each enabled engine, and returns the view
// that a catalog would have of them. It gives a status for each engine that it contacted.
func previewCatalog(ctx context.Context, settings *config.Server) catalog.View {
	engines := engine.Enabled(settings)
	var containers [][]provider.Container
	var statuses []catalog.EngineStatus
	for _, e := range engines {
		ctx, cancel := context.WithTimeout(ctx, previewTimeout)
		found, err := e.Preview(ctx, settings)
		cancel()
		containers = append(containers, found)
		if !e.IsDeclared() {
			statuses = append(statuses, catalog.EngineStatus{Name: e.Name, Err: err})
		}
	}
	view := catalog.Preview(settings, engines, containers)
	view.Engines = statuses
	return view
}
