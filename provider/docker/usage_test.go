package docker_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"dormouse/provider"
)

func TestUsageLeavesOutFileCache(t *testing.T) {
	t.Setenv("DOCKER_HOST", "")
	t.Setenv("DOCKER_API_VERSION", "")
	for name, test := range map[string]struct {
		version, memory string
		want            int64
	}{
		"cgroup v1": {"1.40", `{"usage": 900, "stats": {"inactive_file": 1, "total_inactive_file": 200, "total_active_file": 100, "hierarchical_memsw_limit": 18446744073709551615}}`, 600},
		"cgroup v2": {"1.51", `{"usage": 900, "stats": {"inactive_file": 300, "active_file": 100}}`, 500},
		"torn":      {"1.41", `{"usage": 100, "stats": {"inactive_file": 300}}`, 0},
		"no memory": {"1.41", `{}`, 0},
	} {
		engine := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Api-Version", test.version)
			if r.URL.RequestURI() == "/v"+test.version+"/containers/id/stats?one-shot=1&stream=0" {
				fmt.Fprintf(w, `{"cpu_stats": {"cpu_usage": {"total_usage": 2000000000}}, "memory_stats": %s}`, test.memory)
			}
		}))
		defer engine.Close()
		got, err := open(t, "tcp://"+engine.Listener.Addr().String()).(provider.Meter).Usage(t.Context(), "id")
		if want := (provider.Usage{CPU: 2 * time.Second, Memory: test.want}); got != want || err != nil {
			t.Errorf("%s: %+v, %v; want %+v", name, got, err, want)
		}
	}
}
