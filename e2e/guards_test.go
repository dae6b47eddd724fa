package e2e

import (
	"net/http"
	"testing"

	"dormouse/internal/testenv"
)

func TestRefusedVisitorCreatesNoTenant(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+`route:
  path: /t/{tenant}
  tenants: any
  middlewares:
    basic_auth:
      users: alice:$2y$04$abcdefghijklmnopqrstuujZkTwHUiJ9XdZPwKfcfDo7dMp5DjlTu
`)
	l.Serve()
	get := func(password, path string) testenv.Answer {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+l.HTTP+"/t/acme"+path, nil)
		testenv.Check(t, err)
		req.SetBasicAuth("alice", password)
		return testenv.Send(req)
	}
	for _, path := range []string{"/", "/$dormouse/loading", "/$dormouse/wake-events"} {
		want(t, get("guess", path).Status, http.StatusUnauthorized)
	}
	want(t, get("wonderland", "/favicon.ico").Status, http.StatusNotFound) // nor does a quiet one
	want(t, l.API(http.MethodGet, "/api/v1/tenants/acme/status", "").Status, http.StatusNotFound)

	want(t, get("wonderland", "/"), ok("GET / "))
	want(t, l.API(http.MethodGet, "/api/v1/tenants/acme/status", "").Status, http.StatusOK)
}
