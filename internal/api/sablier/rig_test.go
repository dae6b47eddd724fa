package sablier

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/catalog"
	"dormouse/internal/event"
	"dormouse/internal/syncx"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/watcher"
	"dormouse/web"
)

// Each container takes this long to start, and to stop.
const startTime, stopTime = 2 * time.Second, time.Second

// rig is the API over a real watcher, on a fake engine and a fake clock.
type rig struct {
	*testing.T
	engine  fake.Engine
	watcher *watcher.Watcher
	handler http.Handler
	page    *web.Template

	mu       sync.Mutex
	services []catalog.Service
}

func scenario(t *testing.T, play func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		var all event.Feed
		r := &rig{T: t, watcher: watcher.New(all.Publish)}
		defer r.watcher.Close()
		s := &Server{Page: func() *web.Template { return r.page }, Services: func() []catalog.Service {
			r.mu.Lock()
			defer r.mu.Unlock()
			return r.services
		}}
		r.handler = s.Handler()
		events, cancel := all.Subscribe(1000)
		defer cancel()
		go func() {
			for e := range events {
				s.Observe(e)
			}
		}()
		play(r)
	})
}

// add makes a container with labels that are given without their prefix. The
// names "broken", "unhealthy" and "running" say what it is like.
func (r *rig) add(name string, labels ...string) *watcher.Service {
	r.Helper()
	c := provider.Container{Name: name, Labels: map[string]string{"sablier.enable": "true"}}
	for _, label := range labels {
		key, value, _ := strings.Cut(label, "=")
		c.Labels["sablier."+key] = value
	}
	service, faults := config.FromLabels(name, c.Labels, nil, config.DefaultSleep())
	if len(faults) > 0 {
		r.Fatal(faults)
	}
	service.Sleep.IdleTimeout = config.DefaultSession
	app := fake.App{Before: func(ctx context.Context, op fake.Op) error {
		return syncx.Sleep(ctx, map[fake.Op]time.Duration{fake.Start: startTime, fake.Stop: stopTime}[op])
	}}
	switch name {
	case "broken":
		app.Boot = func() { r.engine.Exit(name, 1) }
	case "running":
		c.State = provider.Running
	case "unhealthy":
		c.Healthcheck, app.Exec = &provider.Healthcheck{Timeout: time.Second}, func([]string) int { return 1 }
	}
	watched := r.watcher.Add(&r.engine, r.engine.Create(c, app), watcher.Spec{Name: name, Sleep: service.Sleep})
	r.mu.Lock()
	defer r.mu.Unlock()
	r.services = append(r.services, catalog.Service{Name: name, Watched: watched, Sablier: service.Sablier})
	return watched
}

// respondsWith calls a strategy, checks its response and how long that took, and returns the body.
func (r *rig) respondsWith(call string, code int, session status, after time.Duration) string {
	r.Helper()
	w, began := httptest.NewRecorder(), time.Now()
	r.handler.ServeHTTP(w, httptest.NewRequestWithContext(r.Context(), http.MethodGet, "/api/strategies/"+call, nil))
	got, took := status(w.Header().Get("X-Sablier-Session-Status")), time.Since(began)
	if w.Code != code || got != session || took < after || took > after+affinityPollInterval {
		r.Errorf("%s: %d and %q after %s; want %d and %q after %s\n%s", call, w.Code, got, took, code, session, after, w.Body)
	}
	if isProblem := w.Header().Get("Content-Type") == "application/problem+json"; isProblem != (code != http.StatusOK) {
		r.Errorf("%s: %d with %v", call, w.Code, w.Header())
	}
	return w.Body.String()
}

// after waits, and then checks which containers run.
func (r *rig) after(d time.Duration, want string) {
	r.Helper()
	time.Sleep(d)
	synctest.Wait()
	var running []string
	for _, s := range r.services {
		if r.engine.Container(s.Name).State == provider.Running {
			running = append(running, s.Name)
		}
	}
	if got := strings.Join(running, " "); got != want {
		r.Errorf("after %s, %q run; want %q", d, got, want)
	}
}

func (r *rig) contains(text string, parts ...string) {
	r.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			r.Errorf("no %q in:\n%s", part, text)
		}
	}
}
