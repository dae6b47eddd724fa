package metrics

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/catalog"
	"dormouse/internal/tenant"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/watcher"
)

func noServices() catalog.View { return catalog.View{} }
func noPools() tenant.View     { return tenant.View{} }

func scrape(h http.Handler) string {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return w.Body.String()
}

func expect(t *testing.T, page string, series ...string) {
	t.Helper()
	for _, line := range series {
		if !strings.Contains(page, "\ndormouse_"+line+"\n") {
			t.Errorf("no line dormouse_%s in:\n%s", line, page)
		}
	}
}

func TestWakesAndRequestsAreCounted(t *testing.T) {
	m := New(func() uint64 { return 7 })
	m.Observe(watcher.Event{Service: "a", Type: watcher.EventReady, Took: 2 * time.Second})
	m.Observe(watcher.Event{Service: "a", Type: watcher.EventTrouble, Err: errors.New("no wake")})
	for _, err := range []error{&watcher.ExitError{Code: 1}, watcher.ErrTimeout, watcher.ErrUnavailable} {
		m.Observe(watcher.Event{Service: "a", Type: watcher.EventError, Took: time.Minute, Err: fmt.Errorf("wake: %w", err)})
	}
	m.Answered("a", http.StatusOK)
	m.Answered("a", http.StatusOK)
	expect(t, scrape(m.Handler(noServices, noPools)),
		`wakes_total{result="ready",service="a"} 1`, `wakes_total{result="exited",service="a"} 1`,
		`wakes_total{result="timeout",service="a"} 1`, `wakes_total{result="error",service="a"} 1`,
		`wake_duration_seconds_sum{service="a"} 2`, `requests_total{service="a",status="200"} 2`, `events_dropped_total 7`)
}

func TestScrapeFollowsTheCatalog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, engine := watcher.New(func(watcher.Event) {}), new(fake.Engine)
		defer w.Close()
		service := w.Add(engine, engine.Create(provider.Container{Name: "a"}, fake.App{}), watcher.Spec{Name: "a", Sleep: config.DefaultSleep()})
		m := New(func() uint64 { return 0 })
		h := m.Handler(func() catalog.View {
			return catalog.View{
				Services: []catalog.Service{{Name: "a", Watched: service}},
				Static:   []*config.Route{{Alias: "nas"}},
				Engines:  []catalog.EngineStatus{{Name: "up"}, {Name: "down", Err: provider.ErrUnavailable}},
				Faults:   make(config.Faults, 3),
			}
		}, noPools)
		for _, name := range []string{"a", "", "nas", "removed"} {
			m.Answered(name, http.StatusNotFound)
		}
		m.Observe(watcher.Event{Service: "removed", Type: watcher.EventReady})
		time.Sleep(time.Minute)
		expect(t, scrape(h),
			`service_state{service="a",state="napping"} 1`, `service_state{service="a",state="ready"} 0`,
			`asleep_seconds_total{service="a"} 60`, `held_requests{service="a"} 0`, `leases{service="a"} 0`,
			`engine_up{engine="up"} 1`, `engine_up{engine="down"} 0`, `config_faults 3`, `requests_total{service="removed",status="404"} 1`)

		if err := service.Wake(t.Context()); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Minute)
		page := scrape(h)
		expect(t, page, `service_state{service="a",state="ready"} 1`, `asleep_seconds_total{service="a"} 60`,
			`requests_total{service="a",status="404"} 1`, `requests_total{service="",status="404"} 1`, `requests_total{service="nas",status="404"} 1`)
		if strings.Contains(page, `service="removed"`) {
			t.Errorf("a removed service outlasts its last scrape:\n%s", page)
		}
	})
}
