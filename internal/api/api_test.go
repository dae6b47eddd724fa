package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"dormouse/config"
	"dormouse/internal/catalog"
	"dormouse/internal/event"
	"dormouse/internal/tenant"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/watcher"
)

const token = "open-sesame"

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

// newAdmin returns an API with one sleeping service, wiki. It has no tenant manager: newRig adds that.
func newAdmin(t *testing.T) (*Admin, *fake.Engine) {
	t.Helper()
	events, engine := new(event.Feed), new(fake.Engine)
	w := watcher.New(events.Publish)
	t.Cleanup(w.Close)
	sleep := config.DefaultSleep()
	sleep.IdleTimeout = time.Hour
	view := catalog.View{
		Services: []catalog.Service{{
			Name: "wiki", Engine: "fake", Sleep: sleep,
			Watched: w.Add(engine, engine.Create(provider.Container{Name: "wiki"}, fake.App{}), watcher.Spec{Name: "wiki", Sleep: sleep}),
			Routes:  []*config.Route{{Alias: "docs", Scheme: config.HTTP, Port: 80}, {Alias: "ssh", Scheme: config.TCP, Port: 22, ListenPort: 2222}},
		}},
		Engines: []catalog.EngineStatus{{Name: "fake"}, {Name: "other", Err: errors.New("away")}},
	}
	metrics := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	return &Admin{Token: token, View: func() catalog.View { return view }, Feed: events, Metrics: metrics}, engine
}

func request(method, path, authorization string) *http.Request {
	r := httptest.NewRequest(method, path, nil)
	r.Header.Set("Authorization", authorization)
	return r
}

func ask(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

// failure checks that w contains an error of the described shape, and returns it.
func failure(t *testing.T, w *httptest.ResponseRecorder, status int, code string) (e Error) {
	t.Helper()
	testenv.Check(t, json.Unmarshal(w.Body.Bytes(), &e))
	same(t, []any{w.Code, e.Code, w.Header().Get("Content-Type")}, []any{status, code, "application/json"})
	d, _ := readDescription[description](t)
	if e.Message == "" || !slices.Contains(d.Components.Schemas["Error"].Properties["code"].Enum, code) {
		t.Errorf("%+v lacks a message, or openapi.yaml lacks its code", e)
	}
	return e
}

func TestEveryRouteButHealthzNeedsTheToken(t *testing.T) {
	a, engine := newAdmin(t)
	h := a.Handler()
	for _, r := range append(a.routes(), route{method: http.MethodGet, path: "/unknown"}, route{method: http.MethodPut, path: "/metrics"}, route{method: http.MethodGet, path: "/a/../metrics"}) {
		path := strings.NewReplacer("{name}", "wiki", "{id}", "acme", "{path...}", "note", "{$}", "").Replace(r.path) + "?token=" + token
		for _, wrong := range []string{"", "Bearer", token, "Basic " + token, "Bearer " + token[1:], "Bearer " + token + "x"} {
			w := ask(h, request(r.method, path, wrong))
			failure(t, w, http.StatusUnauthorized, "unauthorized")
			same(t, w.Header().Get("WWW-Authenticate"), "Bearer")
		}
	}
	same(t, engine.Count("wiki", fake.Start), 0)
	same(t, ask(h, request(http.MethodGet, "/healthz", "")).Body.String(), "ok\n")
	same(t, ask(h, request(http.MethodGet, "/metrics", "bearer  "+token)).Code, http.StatusOK)
}

func TestEmptyTokenAdmitsNobody(t *testing.T) {
	a, _ := newAdmin(t)
	a.Token = ""
	failure(t, ask(a.Handler(), request(http.MethodGet, "/metrics", "Bearer ")), http.StatusUnauthorized, "unauthorized")
}

func TestWrongRequestSaysWhatIsRight(t *testing.T) {
	a, _ := newAdmin(t)
	for _, tc := range []struct {
		path       string
		status     int
		code, hint string
	}{
		{"/services", http.StatusNotFound, "not_found", "/api/v1"},
		{prefix + "/services/wki", http.StatusNotFound, "service_not_found", `did you mean "wiki"?`},
		{prefix + "/services/wiki/wake", http.StatusMethodNotAllowed, "method_not_allowed", "use POST"},
	} {
		t.Run(tc.code, func(t *testing.T) {
			if e := failure(t, ask(a.Handler(), request(http.MethodGet, tc.path, "Bearer "+token)), tc.status, tc.code); !strings.Contains(e.Message, tc.hint) {
				t.Errorf("%q lacks %q", e.Message, tc.hint)
			}
		})
	}
}

func TestEachFailureHasItsStatusAndCode(t *testing.T) {
	a, _ := newAdmin(t)
	exit := &watcher.ExitError{Code: 3}
	for _, tc := range []struct {
		err         error
		status      int
		code, retry string
		exitCode    *int
	}{
		{watcher.ErrBusy, http.StatusConflict, "service_busy", "", nil},
		{watcher.ErrGone, http.StatusNotFound, "service_not_found", "", nil},
		{watcher.ErrTimeout, http.StatusGatewayTimeout, "wake_timeout", "", nil},
		{watcher.ErrQueueFull, http.StatusServiceUnavailable, "queue_full", "1", nil},
		{watcher.ErrUnavailable, http.StatusServiceUnavailable, "engine_unavailable", "1", nil},
		{exit, http.StatusBadGateway, "service_exited", "", &exit.Code},
		{&watcher.BackoffError{RetryAfter: 1500 * time.Millisecond, Cause: exit}, http.StatusBadGateway, "service_exited", "2", &exit.Code},
		{&watcher.BackoffError{Cause: tenant.ErrPoolBroken}, http.StatusServiceUnavailable, "pool_unavailable", "1", nil},
		{tenant.ErrPoolFull, http.StatusServiceUnavailable, "pool_full", "1", nil},
		{tenant.ErrClosed, http.StatusServiceUnavailable, "shutting_down", "1", nil},
		{tenant.ErrTooManyNew, http.StatusTooManyRequests, "too_many_new_tenants", "1", nil},
		{tenant.ErrReleased, http.StatusConflict, "claim_released", "", nil},
		{tenant.ErrHookFailed, http.StatusBadGateway, "hook_failed", "", nil},
		{asInternal(syscall.ENOSPC), http.StatusInsufficientStorage, "disk_full", "", nil},
		{syscall.EDQUOT, http.StatusInsufficientStorage, "disk_full", "", nil},
		{errors.New("other"), http.StatusBadGateway, "service_failed", "", nil},
	} {
		t.Run(tc.code, func(t *testing.T) {
			r := request(http.MethodPost, "/", "")
			r.SetPathValue("name", "docs")
			w := ask(a.serviceAction(func(*watcher.Service, context.Context) error { return fmt.Errorf("wake: %w", tc.err) }), r)
			same(t, failure(t, w, tc.status, tc.code).Details, ErrorDetails{Service: "wiki", ExitCode: tc.exitCode})
			same(t, w.Header().Get("Retry-After"), tc.retry)
		})
	}
}

func TestEmptyListsAreNeverNull(t *testing.T) {
	data, err := json.Marshal(NewOverview(catalog.View{Services: []catalog.Service{{Name: "a"}}}, nil))
	testenv.Check(t, err)
	same(t, string(data), `{"services":[{"name":"a","engine":"","routes":[],"idleTimeoutSeconds":0,"stopMethod":"stop"}],"pools":[],"engines":[],"faults":[]}`)
}
