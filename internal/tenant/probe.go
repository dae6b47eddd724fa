package tenant

import (
	"cmp"
	"net/http"
	"strings"

	"dormouse/config"
	"dormouse/watcher"
)

// probeRequest returns the host and header that a tenant's requests have, for probes to send too.
// tenant is empty for a warm container. clientHost is used if the route takes any host.
func probeRequest(route *config.TenantRoute, tenant, clientHost string) *watcher.ProbeRequest {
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
