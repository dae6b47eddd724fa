package pool

import (
	"cmp"
	"net/http"
	"strings"

	"dormouse/config"
	"dormouse/watcher"
)

// Spec returns the watcher's settings for a container of the workload that exposes
// these ports. If no port fits the workload's route, it returns settings without a route, and the reason.
func Spec(w *config.Workload, exposed []config.Port) (watcher.Spec, error) {
	spec := watcher.Spec{Sleep: w.Sleep}
	if w.Route == nil {
		return spec, nil
	}
	route, err := w.Route.BackendFor(exposed)
	if err == nil {
		spec.Routes = []*config.Route{route}
	}
	return spec, err
}

// ProbeRequest returns the host and header that a tenant's requests have, for readiness probes to send too.
// tenant is empty for a warm container. clientHost is used if the route accepts any host.
func ProbeRequest(route *config.TenantRoute, tenant, clientHost string) *watcher.ProbeRequest {
	if route == nil {
		return nil
	}
	request := &watcher.ProbeRequest{Host: clientHost}
	if route.Host != "" {
		request.Host = strings.Replace(route.Host, "{tenant}", cmp.Or(tenant, "*"), 1)
	}
	if route.Header != "" && tenant != "" {
		request.Header = http.Header{route.Header: {tenant}}
	}
	return request
}
