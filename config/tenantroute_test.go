package config

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestTenantIsTakenFromTheRequest(t *testing.T) {
	const byHost, byHeader, byPath = `host: "App-{tenant}.example.com."`, "header: x-tenant, host: example.com", `path: "/t/{tenant}/"`
	for _, tc := range []struct {
		route, host, path string
		header            []string
		want              string // the tenant and the prefix, if it matches
	}{
		{byHost, "app-acme.example.com", "/a", nil, "acme "},
		{byHost, "app-.example.com", "/", nil, ""},
		{byHost, "app-a.b.example.com", "/", nil, ""},
		{byHost, "acme.example.com", "/", nil, ""},
		{byHost, "app-acme.example.com.test", "/", nil, ""},
		{byHeader, "example.com", "/", []string{"Acme"}, "Acme "},
		{byHeader, "example.com", "/", []string{"a", "b"}, "a,b "}, // which is nobody's id
		{byHeader, "example.com", "/", nil, ""},
		{byHeader, "example.org", "/", []string{"acme"}, ""},
		{byPath, "any", "/t/acme", nil, "acme /t/acme"},
		{byPath, "any", "/t/acme/a/b?c", nil, "acme /t/acme"},
		{byPath, "any", "/t/a%2Fb/c", nil, "a%2Fb /t/a%2Fb"},
		{byPath, "any", "/t//acme", nil, ""},
		{byPath, "any", "/tt/acme", nil, ""},
	} {
		t.Run(fmt.Sprint(tc.host, tc.path, tc.header), func(t *testing.T) {
			request, got := httptest.NewRequest(http.MethodGet, tc.path, nil), ""
			request.Header["X-Tenant"] = tc.header
			if tenant, prefix, ok := workloadWith(t, "route: {"+tc.route+"}").Route.Tenant(tc.host, request); ok {
				got = tenant + " " + prefix
			}
			same(t, got, tc.want)
		})
	}
}

func TestRouteIsDescribedForOneTenant(t *testing.T) {
	for route, want := range map[string]string{`host: "{tenant}.test"`: "a.test", "header: t": "* with T: a", `host: b, path: "/{tenant}"`: "b/a"} {
		same(t, workloadWith(t, "route: {"+route+"}").Route.For("a"), want)
	}
}

func TestTenantsPortIsGuessedUnlessSet(t *testing.T) {
	for settings, want := range map[string]uint16{"": 3000, "port: 81": 81} {
		route, err := workloadWith(t, "route: {header: T, "+settings+"}").Route.BackendFor([]Port{{Number: 3000}})
		same(t, []any{route.Port, err}, []any{want, nil})
	}
	_, err := workloadWith(t, "route: {header: T}").Route.BackendFor(nil)
	mentions(t, faultsOf("", err), "set route.port")
}

func TestTenantRouteKeepsItsGuard(t *testing.T) {
	route := workloadWith(t, "route: {header: T, port: 80, middlewares: {cidr_whitelist: {allow: [10.0.0.0/8]}}}").Route
	same(t, describe([]Route{route.Backend}), "w http :80 [10.0.0.0/8]")
}
