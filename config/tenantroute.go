package config

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
)

const tenantPlaceholder = "{tenant}"

// TenantRoute says which requests are for a workload, and for which of its
// tenants. Exactly one of Host, Header and Path supplies the tenant's id.
type TenantRoute struct {
	// Host is a host name with {tenant} in it, a fixed host name, or empty to match any host.
	Host string
	// Header, if set, names the request header whose value is the tenant's id.
	Header string
	// Path, if set, is the part of the URL path before the tenant's id. It begins and ends with a slash.
	Path string
	// AnyTenant lets a request create a tenant that is not known yet.
	AnyTenant bool
	// Backend says how to reach the app. Its Port is 0 if it is to be guessed from the container's exposed ports.
	Backend Route
}

// Tenant returns the id of the tenant that a request is for, and the prefix to remove from the request's
// path before it is forwarded. ok is false if the request does not match the route. The id is not validated,
// and prefix is empty unless the id comes from the path. host must be in lower case, without a port.
func (t *TenantRoute) Tenant(host string, r *http.Request) (tenant, prefix string, ok bool) {
	if before, after, marked := strings.Cut(t.Host, tenantPlaceholder); marked {
		tenant, begins := strings.CutPrefix(host, before)
		tenant, ends := strings.CutSuffix(tenant, after)
		return tenant, "", begins && ends && tenant != "" && !strings.Contains(tenant, ".")
	}
	if t.Host != "" && t.Host != host {
		return "", "", false
	}
	if t.Header != "" {
		// Several values are joined rather than one being picked, since a guard in front might have checked another.
		return strings.Join(r.Header[t.Header], ","), "", len(r.Header[t.Header]) > 0
	}
	rest, ok := strings.CutPrefix(r.URL.EscapedPath(), t.Path)
	tenant, _, _ = strings.Cut(rest, "/")
	return tenant, t.Path + tenant, ok && tenant != ""
}

// String describes the requests that the route matches, with {tenant} in place of the tenant's id.
func (t *TenantRoute) String() string {
	host := cmp.Or(t.Host, "*")
	switch {
	case t.Header != "":
		return fmt.Sprintf("%s with %s: %s", host, t.Header, tenantPlaceholder)
	case t.Path != "":
		return host + t.Path + tenantPlaceholder
	}
	return host
}

// For is like String, with the given tenant's id in place of {tenant}.
func (t *TenantRoute) For(tenant string) string {
	return strings.Replace(t.String(), tenantPlaceholder, tenant, 1)
}

// BackendFor returns a copy of Backend for a container that exposes these ports. It guesses the port
// if none is set, and fails if it cannot.
func (t *TenantRoute) BackendFor(exposed []Port) (*Route, error) {
	route := t.Backend
	if route.Port == 0 {
		route.Port = guessPort(exposed, route.Scheme)
	}
	if route.Port == 0 {
		return nil, invalid("the image exposes no port to guess from", "set route.port")
	}
	return &route, nil
}

// readRoute reads the workload's route section, which must take the tenant from exactly one place.
func (r *workloadReader) readRoute(n *node) error {
	t := new(TenantRoute)
	r.Route = t
	backend := routeDraft{Route: Route{Alias: "of the workload", Scheme: HTTP, Place: n.place}, decoder: decoder{dir: r.dir, inWorkload: true}}
	f, tenants := backend.fields(), "known"
	for _, name := range []string{"bind", "strip_prefix", "sni", "accept_proxy_protocol", "relay_proxy_protocol_header"} {
		delete(f, name)
	}
	backend.readSection(n, f.with(fields{
		"scheme":  value(&backend.Scheme, oneOf("a scheme of a workload", HTTP, HTTPS, H2C)),
		"port":    value(&backend.Port, parsePortNumber),
		"host":    value(&t.Host, parseTenantHost),
		"header":  value(&t.Header, parseHeaderName),
		"path":    value(&t.Path, parseTenantPath),
		"tenants": value(&tenants, oneOf("a choice of tenants", "known", "any")),
	}))
	backend.checkMiddlewaresAndQuiet()
	r.faults = append(r.faults, backend.faults...)
	t.Backend, t.AnyTenant = backend.Route, tenants == "any"

	sources := 0
	for _, names := range []bool{strings.Contains(t.Host, tenantPlaceholder), t.Header != "", t.Path != ""} {
		if names {
			sources++
		}
	}
	if sources != 1 && !backend.faults.HasErrors() {
		return invalid("the route has to take the tenant from exactly one place",
			`set one of host: "{tenant}.example.com", header: X-Tenant and path: /t/{tenant}`)
	}
	return nil
}

// parseTenantHost parses a host name that may contain {tenant}.
func parseTenantHost(s string) (string, error) {
	s = strings.TrimSuffix(strings.ToLower(s), ".")
	if _, err := parseHost(strings.Replace(s, tenantPlaceholder, "x", 1)); err != nil {
		return "", notA(s, "a host", `write one such as "{tenant}.example.com", in quotes`)
	}
	return s, nil
}

// parseTenantPath parses a path that ends in {tenant}, and returns the part before that.
func parseTenantPath(s string) (string, error) {
	before, ok := strings.CutSuffix(strings.TrimSuffix(s, "/"), tenantPlaceholder)
	plain := strings.Trim(strings.ToLower(before), "abcdefghijklmnopqrstuvwxyz0123456789-_.~/") == ""
	if !ok || !plain || !strings.HasPrefix(before, "/") || !strings.HasSuffix(before, "/") || strings.Contains(before, "//") {
		return "", notA(s, "a path that ends in the tenant", "write one such as /t/{tenant}")
	}
	return before, nil
}
