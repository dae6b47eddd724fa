package config

import (
	"fmt"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
)

const tenantMark = "{tenant}"

// TenantRoute says which requests are for a workload, and for which of its
// tenants. Exactly one of Host, Header and Path names the tenant.
type TenantRoute struct {
	// Host is a pattern with {tenant} in it, a whole host, or empty for any host.
	Host   string
	Header string
	// Path is what comes before the tenant, with a slash at either end.
	Path string
	// AnyTenant lets a first request create its tenant.
	AnyTenant bool
	// Backend is how to reach the app. Its Port is 0 if it is to be guessed.
	Backend Route
}

// Tenant returns the tenant that a request names, if it is for this route, and
// the part of its path that is no concern of the app's. host is in lower case,
// without a port.
func (t *TenantRoute) Tenant(host string, r *http.Request) (tenant, prefix string, ok bool) {
	if before, after, marked := strings.Cut(t.Host, tenantMark); marked {
		tenant, begins := strings.CutPrefix(host, before)
		tenant, ends := strings.CutSuffix(tenant, after)
		return tenant, "", begins && ends && tenant != "" && !strings.Contains(tenant, ".")
	}
	if t.Host != "" && t.Host != host {
		return "", "", false
	}
	if t.Header != "" {
		// Two values are one tenant to us, and might be another to a guard in front.
		return strings.Join(r.Header[t.Header], ","), "", len(r.Header[t.Header]) > 0
	}
	rest, ok := strings.CutPrefix(r.URL.EscapedPath(), t.Path)
	tenant, _, _ = strings.Cut(rest, "/")
	return tenant, t.Path + tenant, ok && tenant != ""
}

func (t *TenantRoute) String() string {
	host := t.Host
	if host == "" {
		host = "*"
	}
	switch {
	case t.Header != "":
		return fmt.Sprintf("%s with %s: %s", host, t.Header, tenantMark)
	case t.Path != "":
		return host + t.Path + tenantMark
	}
	return host
}

// For describes the route of one tenant.
func (t *TenantRoute) For(tenant string) string {
	return strings.Replace(t.String(), tenantMark, tenant, 1)
}

// BackendFor returns how to reach the app in a container that exposes these ports.
func (t *TenantRoute) BackendFor(exposed []Port) (*Route, error) {
	route := t.Backend
	if route.Port == 0 {
		route.Port = guessPort(exposed, route.Scheme)
	}
	if route.Port == 0 {
		return nil, wrong("the image exposes no port to guess from", "set route.port")
	}
	return &route, nil
}

func (r *workloadReader) readRoute(n *node) error {
	t := new(TenantRoute)
	r.Route = t
	backend := routeDraft{Route: Route{Alias: "of the workload", Scheme: HTTP, Place: n.place}, dir: r.dir, inWorkload: true}
	f, tenants := backend.fields(), "known"
	for _, name := range []string{"bind", "strip_prefix", "sni", "accept_proxy_protocol", "relay_proxy_protocol_header"} {
		delete(f, name)
	}
	backend.read(n, backend.section(f.with(fields{
		"scheme":  value(&backend.Scheme, oneOf("a scheme of a workload", HTTP, HTTPS, H2C)),
		"port":    value(&backend.Port, parsePortNumber),
		"host":    value(&t.Host, parseTenantHost),
		"header":  value(&t.Header, parseHeaderName),
		"path":    value(&t.Path, parseTenantPath),
		"tenants": value(&tenants, oneOf("a choice of tenants", "known", "any")),
	})))
	backend.check()
	r.faults = append(r.faults, backend.faults...)
	t.Backend, t.AnyTenant = backend.Route, tenants == "any"

	sources := 0
	for _, names := range []bool{strings.Contains(t.Host, tenantMark), t.Header != "", t.Path != ""} {
		if names {
			sources++
		}
	}
	if sources != 1 && !backend.faults.HasErrors() {
		return wrong("the route has to take the tenant from exactly one place",
			`set one of host: "{tenant}.example.com", header: X-Tenant and path: /t/{tenant}`)
	}
	return nil
}

func parseTenantHost(s string) (string, error) {
	s = strings.TrimSuffix(strings.ToLower(s), ".")
	if _, err := parseHost(strings.Replace(s, tenantMark, "x", 1)); err != nil {
		return "", notA(s, "a host", `write one such as "{tenant}.example.com", in quotes`)
	}
	return s, nil
}

func parseHeaderName(s string) (string, error) {
	if !httpguts.ValidHeaderFieldName(s) {
		return "", notA(s, "a header's name", "write one such as X-Tenant")
	}
	if strings.EqualFold(s, "Host") { // net/http keeps it out of the headers
		return "", wrong("the Host header holds a whole host", `use host: "{tenant}.example.com" instead`)
	}
	return http.CanonicalHeaderKey(s), nil
}

func parseTenantPath(s string) (string, error) {
	before, ok := strings.CutSuffix(strings.TrimSuffix(s, "/"), tenantMark)
	plain := strings.Trim(strings.ToLower(before), "abcdefghijklmnopqrstuvwxyz0123456789-_.~/") == ""
	if !ok || !plain || !strings.HasPrefix(before, "/") || !strings.HasSuffix(before, "/") || strings.Contains(before, "//") {
		return "", notA(s, "a path that ends in the tenant", "write one such as /t/{tenant}")
	}
	return before, nil
}
