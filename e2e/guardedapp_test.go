package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

const alicesHash = "alice:$2y$04$abcdefghijklmnopqrstuujZkTwHUiJ9XdZPwKfcfDo7dMp5DjlTu"

// headersAt returns the headers that the test app gets, for a request with these ones, each written as "Name: value".
func headersAt(t *testing.T, s *testenv.Server, host string, headers ...string) string {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+s.HTTP+"/headers", nil)
	testenv.Check(t, err)
	req.Host = host
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		req.Header.Add(name, value)
	}
	got := testenv.Send(req)
	want(t, got.Status, http.StatusOK)
	return got.Body
}

func TestAuthServerThatReadsRunningContainersIsObeyed(t *testing.T) {
	h := newHost(t, "")
	auth := httptest.NewUnstartedServer(nil)
	t.Cleanup(auth.Close)
	name := h.app("wiki", "proxy.wiki.middlewares.forward_auth.address=http://"+auth.Listener.Addr().String()+"/check")
	// As Tinyauth does, it has no rule for a container that is stopped.
	auth.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if h.docker.State(t, name) == "running" {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	auth.Start()
	h.Serve()
	want(t, h.Request(http.MethodPost, "wiki.example.com", "/", "body"), testenv.Answer{Status: http.StatusForbidden})
	want(t, h.docker.State(t, name), "running") // so it was admitted at first
}

func TestOpenWaysToAGuardedContainerAreReportedAndCarryNoName(t *testing.T) {
	port := testenv.FreePort(t)
	h := newHost(t, fmt.Sprintf("routes: {shop.example.com/admin: {host: localhost, port: %d, middlewares: {basic_auth: {users: '%s'}}}}", port, alicesHash))
	h.create("shop", "proxy.aliases=shop traefik.http.routers.shop.middlewares=authelia@file", "-p", fmt.Sprintf("127.0.0.1:%d:80", port), appImage(t))
	warnings := []string{"shop.example.com/admin is guarded, but shop/admin leads to the same place", `"authelia@file"`}
	contains(t, h.Do("check"), warnings...)
	h.Serve()
	contains(t, h.Do("status"), warnings...)
	want(t, strings.Contains(headersAt(t, h.Server, "shop.example.com", "Remote-User: root", "Remote-Sub: root"), "root"), false)
}

func TestTenantsAppSeesTheTenantThatWasRouted(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+"route: {header: X-Tenant, tenants: any}")
	l.Serve()
	got := headersAt(t, l.Server.Server, "notes.example.com", "X-Tenant: ann", "X_Tenant: bob", "Connection: X-Tenant")
	contains(t, got, "X-Tenant: ann")
	want(t, strings.Contains(got, "bob"), false)
}

func TestAnyNodeCanAskAnAuthServerThatSleeps(t *testing.T) {
	docker := testenv.NeedDocker(t)
	app := strings.TrimPrefix(echoServer(t, "wiki"), "http://127.0.0.1:")
	nodes := newCluster(t, 2, "routes: {wiki: {host: 127.0.0.1, port: "+app+", middlewares: {forward_auth: {route: auth}}}}", "")
	auth := docker.Create(t, "auth", append(nodes[0].Labels("proxy.aliases=auth"), appImage(t))...) // it answers 200 to everything
	for _, n := range nodes {
		n.AwaitState(auth, "napping")
	}
	for _, n := range nodes { // one of the two does not own it
		want(t, n.Get("wiki"), ok("wiki http /"))
		n.Do("sleep", auth)
	}
}
