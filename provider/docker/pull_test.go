package docker_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"dormouse/config"
	"dormouse/provider"
)

// A stand-in for the engine, since a test must not reach a registry.
func TestMissingImageIsPulled(t *testing.T) {
	t.Setenv("DOCKER_HOST", "")
	for stream, wantErr := range map[string]string{
		`{"status":"Pulling"} {"status":"Done"}`:            "",
		`{"status":"Pulling"} {"error":"layer is corrupt"}`: "pull the image notes:1: layer is corrupt",
		`{"errorDetail":{"message":"no space left"}}`:       "pull the image notes:1: no space left",
	} {
		var pulled atomic.Bool
		engine := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch {
			case strings.HasSuffix(r.URL.Path, "/images/create"):
				pulled.Store(r.FormValue("tag") == "1")
				fmt.Fprint(w, stream)
			case strings.Contains(r.URL.Path, "/images/") && pulled.Load(), strings.HasSuffix(r.URL.Path, "/containers/create"):
				fmt.Fprint(w, `{"Id": "made"}`)
			case r.URL.Path != "/_ping":
				http.NotFound(w, r)
			}
		}))
		defer engine.Close()
		id, err := open(t, "tcp://"+engine.Listener.Addr().String()).Create(t.Context(),
			provider.Blueprint{Name: "name", Container: config.Container{Image: "notes:1", NetworkMode: "none"}})
		if wantErr == "" && id != "made" || wantErr != "" && !strings.Contains(fmt.Sprint(err), wantErr) {
			t.Errorf("Create = %q, %v; want error %q", id, err, wantErr)
		}
	}
}
