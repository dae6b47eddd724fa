package proxy

import (
	"fmt"
	"net/http"
	"testing"

	"dormouse/config"
)

func byTenantHeader(r *rig) { r.RoutingHeader = "X-Tenant" }

func TestAppAndAuthServerSeeTheHeaderThatChoseTheRoute(t *testing.T) {
	t.Parallel()
	tenants := func(req *http.Request) string {
		return fmt.Sprint(req.Header["X-Tenant"], req.Header["X_tenant"], req.Header["X.tenant"])
	}
	server := authServer(t, func(w http.ResponseWriter, req *http.Request) { w.Header().Set("Remote-Name", tenants(req)) })
	for _, throughPeer := range []bool{false, true} {
		r := newRig(t, config.HTTP, httpApp(func(w http.ResponseWriter, req *http.Request) {
			fmt.Fprint(w, tenants(req), req.Header.Get("Remote-Name"))
		}), byTenantHeader, with("middlewares: {forward_auth: {address: '"+server+"/'}}"))
		if throughPeer {
			r.behindPeer()
		}
		r.want(r.get("/", "X-Tenant: ann", "X_Tenant: bob", "X.Tenant: bob", "Connection: X-Tenant"), 200, "[ann] [] [][ann] [] []")
	}
}

func TestTrustedHeaderChoosesARouteOnlyForATrustedProxy(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, echoHeaders("X-Tenant"), byTenantHeader)
	r.configure("trusted_proxies: 127.0.0.2", "trusted_headers: X-Tenant")
	equal(t, r.get("/", "X-Tenant: ann").status, http.StatusForbidden)
	r.wantUntouched()
	r.want(r.from("127.0.0.2").get("/", "X-Tenant: ann"), 200, "[ann]")
}
