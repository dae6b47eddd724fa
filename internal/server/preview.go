package server

import (
	"context"
	"fmt"
	"net"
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

// Preview returns the services, routes, pools and configuration errors that a server with these
// settings and workloads would have. It asks the engines for their containers, and changes nothing.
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

// previewCatalog lists the containers of each enabled engine, within previewTimeout for each, and returns the view that a
// catalog would have of them. It gives a status for each engine that it contacted. One that failed has no containers.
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

// portFaults returns, without listening, the configuration errors that a server would find when it
// listens: a port of the HTTP, HTTPS, admin or Sablier listener that another of them or a TCP route
// wants too, and a TCP route that needs an HTTPS listener where there is none.
func portFaults(settings *config.Server, view catalog.View) (faults config.Faults) {
	report := func(service, place, problem, fix string) {
		faults = append(faults, config.Fault{Severity: config.Error, Service: service, Place: place, Problem: problem, Fix: fix})
	}
	type listener struct{ name, address string }
	var own []listener
	checkFree := func(service, place, address string) {
		if i := slices.IndexFunc(own, func(l listener) bool { return addressesConflict(l.address, address) }); i >= 0 {
			report(service, place, fmt.Sprintf("%s is taken by the %s listener", address, own[i].name), "give one of them another port")
		}
	}
	for _, l := range []listener{{"http", settings.HTTP}, {"https", settings.HTTPS}, {"admin", settings.Admin}, {"sablier", settings.Sablier}} {
		checkFree("", l.name, l.address)
		own = append(own, l)
	}

	for _, s := range append([]catalog.Service{{Routes: view.Static}}, view.Services...) {
		for _, r := range s.Routes {
			switch {
			case r.Scheme != config.TCP:
			case r.ListenPort == 0 && settings.HTTPS == "":
				report(s.Name, r.Place, "route "+r.Alias+" has no HTTPS listener to share", "set tls, or write its port as LISTEN:TARGET")
			case len(r.ServerNames) == 0 || r.Bind.IsValid() || !addressesConflict(r.Listen(), settings.HTTPS):
				checkFree(s.Name, r.Place, r.Listen())
			}
		}
	}
	return faults
}

// addressesConflict reports whether two addresses cannot both be listened on: they have the same port, other
// than 0, and either the same host or a wildcard host. An empty or malformed address conflicts with nothing.
func addressesConflict(a, b string) bool {
	hostA, portA, errA := net.SplitHostPort(a)
	hostB, portB, errB := net.SplitHostPort(b)
	everywhere := func(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }
	return errA == nil && errB == nil && portA == portB && portA != "0" && (hostA == hostB || everywhere(hostA) || everywhere(hostB))
}
