package api

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/watcher"
)

func clientOf(t *testing.T, h http.Handler) Client {
	t.Helper()
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return Client{Address: server.Listener.Addr().String(), Token: token}
}

func respondingWith(status int, mediaType, body string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", mediaType)
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	})
}

func saysSo(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestClientDrivesAService(t *testing.T) {
	r := newRig(t)
	c, engine := r.client, r.engine

	overview, err := c.Overview(t.Context())
	testenv.Check(t, err)
	same(t, overview.Engines, []Engine{{Name: "fake", Connected: true}, {Name: "other", Error: "away"}})
	same(t, overview.Services[0].Routes, []Route{{Alias: "docs", Scheme: config.HTTP, Port: 80}, {Alias: "ssh", Scheme: config.TCP, Listen: ":2222", Port: 22}})

	s, err := c.Wake(t.Context(), "docs")
	testenv.Check(t, err)
	same(t, []any{s.Name, s.State, s.SleepsAt.IsZero(), engine.Container("wiki").State}, []any{"wiki", watcher.Ready, false, provider.Running})

	s, err = c.Sleep(t.Context(), "wiki")
	testenv.Check(t, err)
	same(t, []any{s.State, engine.Container("wiki").State}, []any{watcher.Napping, provider.Stopped})

	_, err = c.Service(t.Context(), "a/b?c")
	e, ok := errors.AsType[*Error](err)
	if !ok || e.Code != "service_not_found" || e.Details.Service != "a/b?c" {
		t.Errorf("got %#v", err)
	}
}

func TestClientFollowsEvents(t *testing.T) {
	long := strings.Repeat("x", 1<<17)
	c := clientOf(t, respondingWith(http.StatusOK, "text/event-stream", ": connected\n\ndata: {\"error\":\""+long+"\"}\n\ndata: {\"error\":\"next\"}\n\n"))
	var lengths []int
	saysSo(t, c.Events(t.Context(), func(e Event) error {
		lengths = append(lengths, len(e.Error))
		return nil
	}), "the server ended the stream")
	same(t, lengths, []int{len(long), len("next")})
	saysSo(t, c.Events(t.Context(), func(Event) error { return errors.New("enough") }), "enough")
}

func TestClientSaysWhyItCannotAsk(t *testing.T) {
	a, _ := newAdmin(t)
	a.Token = "another"
	for name, tc := range map[string]struct {
		client Client
		want   string
	}{
		"wrong token":    {clientOf(t, a.Handler()), "the admin token is missing or wrong"},
		"no server":      {Client{Address: fmt.Sprintf("127.0.0.1:%d", testenv.FreePort(t))}, `start "dormouse serve"`},
		"another's page": {clientOf(t, respondingWith(http.StatusOK, "text/html", "<html>")), "not dormouse's admin listener"},
		"another's 404":  {clientOf(t, respondingWith(http.StatusNotFound, "application/json", "{}")), "not dormouse's admin listener"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := tc.client.Overview(t.Context())
			saysSo(t, err, tc.want)
			saysSo(t, tc.client.Events(t.Context(), func(Event) error { return nil }), tc.want)
		})
	}
}
