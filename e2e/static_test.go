package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

// echoServer returns the URL of an app that tells its name, the client's scheme, the path and the body.
func echoServer(t *testing.T, name string) string {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // what is missing shows in the answer
		fmt.Fprintf(w, "%s %s %s%s", name, r.Header.Get("X-Forwarded-Proto"), r.RequestURI, body)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestStaticAndPathRoutesShareAHost(t *testing.T) {
	t.Parallel()
	s, files := suite.NewServer(t, ""), echoServer(t, "files")
	s.SetSettings("services:\n" + declare(t, s, "api", "home.example.com/api") + fmt.Sprintf(`routes:
  home.example.com: %s
  home.example.com/files: {host: 127.0.0.1, port: %s, strip_prefix: true}
  down: http://127.0.0.1:%d`, echoServer(t, "home"), files[strings.LastIndexByte(files, ':')+1:], testenv.FreePort(t)))
	contains(t, s.Do("check"), "home.example.com/api", "home.example.com/files", "static route", "No faults")
	s.Serve()
	get := func(path string) testenv.Answer { return s.Request(http.MethodGet, "home.example.com", path, "") }

	want(t, get("/apiary"), ok("home http /apiary"))
	want(t, get("/files/a%2Fb?c"), ok("files http /a%2Fb?c"))
	want(t, get("/files/../api").Status, http.StatusBadRequest)
	want(t, s.Get("down").Status, http.StatusBadGateway)
	contains(t, s.Do("status"), "napping", "home.example.com/files")
	out, _ := s.Try("wake", "down")
	contains(t, out, "it is a static route")
	want(t, get("/api/v1"), ok("GET /api/v1 "))
}
