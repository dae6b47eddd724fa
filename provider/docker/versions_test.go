package docker_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/docker/docker/api/types/versions"
	"github.com/docker/docker/pkg/stdcopy"

	"dormouse/internal/testenv"
	"dormouse/provider"
)

func fakeEngine(t *testing.T, engine http.Handler) provider.Provider {
	t.Helper()
	t.Setenv("DOCKER_HOST", "")
	server := httptest.NewServer(engine)
	t.Cleanup(server.Close)
	return open(t, "tcp://"+server.Listener.Addr().String())
}

func TestEngineMayBeUpgradedAndDowngradedUnderUs(t *testing.T) {
	type release struct{ oldest, newest string }
	var running atomic.Pointer[release]
	p := fakeEngine(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		engine := running.Load()
		w.Header().Set("Api-Version", engine.newest)
		switch version, path, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/v"), "/"); {
		case path == "_ping":
		case versions.LessThan(version, engine.oldest), versions.GreaterThan(version, engine.newest):
			http.Error(w, "client version "+version+" is not supported", http.StatusBadRequest)
		case path == "containers/json":
			fmt.Fprint(w, "[]")
		}
	}))
	docker20, docker29 := release{"1.12", "1.41"}, release{"1.44", "1.52"}
	for _, engine := range []release{docker20, docker29, docker20} {
		running.Store(&engine)
		_ = p.Watch(t.Context(), func(provider.Event) {}) // the stream ends at once
		if _, err := p.List(t.Context()); err != nil {
			t.Errorf("with API %s: %v", engine.newest, err)
		}
	}
}

// execWith runs a command on an engine that handles its start with the given handler, and has no exit code for it.
func execWith(ctx context.Context, t *testing.T, start http.HandlerFunc) error {
	t.Helper()
	engine := http.NewServeMux()
	engine.HandleFunc("/_ping", func(http.ResponseWriter, *http.Request) {})
	engine.HandleFunc("POST /{version}/containers/app/exec", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"Id": "e"}`) })
	engine.HandleFunc("POST /{version}/exec/e/start", start)
	engine.HandleFunc("GET /{version}/exec/e/json", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"Running": false, "ExitCode": null}`)
	})
	_, err := fakeEngine(t, engine).Exec(ctx, "app", []string{"true"})
	return err
}

// A proxy that filters by prefix lets /containers/{id}/exec through, and refuses /exec.
func TestExecThatMayBeMadeButNotStartedIsRefused(t *testing.T) {
	err := execWith(t.Context(), t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) })
	if !errors.Is(err, provider.ErrRefused) {
		t.Errorf("error = %v; want a refusal", err)
	}
}

func TestExecEndsWithItsContextWhileTheEngineHangs(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	returned := make(chan struct{})
	defer close(returned)
	err := execWith(ctx, t, func(http.ResponseWriter, *http.Request) {
		cancel()
		<-returned
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("error = %v; want the context's", err)
	}
}

func TestExecThatNeverBeganIsNoSuccess(t *testing.T) {
	err := execWith(t.Context(), t, func(w http.ResponseWriter, _ *http.Request) {
		_, err := fmt.Fprint(stdcopy.NewStdWriter(w, stdcopy.Stdout), "Container app is paused")
		testenv.Check(t, err)
	})
	if !strings.Contains(fmt.Sprint(err), "is paused") {
		t.Errorf("error = %v; want the engine's words", err)
	}
}
