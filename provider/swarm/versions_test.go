package swarm_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"dormouse/internal/testenv"
)

// A stand-in for Docker 29, which clears SwapBytes from an update in an API before 1.52.
func TestScalingKeepsWhatIsNewerThanTheClient(t *testing.T) {
	t.Parallel()
	const swap = `"SwapBytes":9007199254740993` // more digits than a float has
	var spec atomic.Value
	spec.Store(`{"Mode":{"Replicated":{"Replicas":2}},"TaskTemplate":{"Resources":{` + swap + `}}}`)
	engine := http.NewServeMux()
	engine.HandleFunc("/_ping", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Api-Version", "1.52") })
	engine.HandleFunc("GET /{version}/tasks", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "[]") })
	engine.HandleFunc("GET /{version}/services/app", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"ID":"app","Spec":%s}`, spec.Load())
	})
	engine.HandleFunc("POST /{version}/services/app/update", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		spec.Store(string(body))
		if r.PathValue("version") != "v1.52" {
			spec.Store(strings.Replace(string(body), swap, "", 1))
		}
		fmt.Fprint(w, "{}")
	})
	server := httptest.NewServer(engine)
	defer server.Close()

	testenv.Check(t, open(t, "tcp://"+server.Listener.Addr().String()).Stop(t.Context(), "app", "", 0))
	if got := fmt.Sprint(spec.Load()); !strings.Contains(got, `"Replicas":0`) || !strings.Contains(got, swap) {
		t.Errorf("spec = %s; want no replicas, and %s", got, swap)
	}
}
