package e2e

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"dormouse/internal/testenv"
)

// relay stands before an HTTP server, and has it seem to fail. What it has
// passed on is carried out even if the caller leaves, as an engine would.
type relay struct {
	*httptest.Server
	refused atomic.Int32
	// answered, if set, sees each request that the server has answered, before the caller does.
	answered atomic.Pointer[func(*http.Request)]

	mu      sync.Mutex
	changed sync.Cond
	mode    relayMode
	// streams ends when the streams that are open have to.
	streams    context.Context
	endStreams context.CancelFunc
}

type relayMode int

const (
	passing relayMode = iota
	// away hangs up on every call, old and new.
	away
	// hanging holds back every call, answer and event.
	hanging
	// erring answers each call with 503.
	erring
	// streamless hangs up on event streams alone.
	streamless
	// forgetful keeps event streams open, and loses their events.
	forgetful
)

// relayEngine puts a relay between s, which has not been started, and the machine's engine.
func relayEngine(t *testing.T, s *testenv.Server) *relay {
	t.Helper()
	r := newRelay(t, "unix", "/var/run/docker.sock")
	s.Env = append(s.Env, "DOCKER_HOST=tcp://"+r.Listener.Addr().String())
	return r
}

func newRelay(t *testing.T, network, address string) *relay {
	t.Helper()
	r := &relay{}
	r.changed.L = &r.mu
	r.streams, r.endStreams = context.WithCancel(t.Context())
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}}
	forward := &httputil.ReverseProxy{
		Rewrite:   func(p *httputil.ProxyRequest) { p.Out.URL.Scheme, p.Out.URL.Host = "http", p.In.Host },
		Transport: transport, ModifyResponse: r.passResponse, ErrorLog: log.New(io.Discard, "", 0),
		ErrorHandler: func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) },
	}
	r.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		ctx, cancel := context.WithCancel(context.WithoutCancel(req.Context()))
		defer cancel()
		switch mode, streams := r.await(); {
		case mode == away, mode == streamless && isEventStream(req):
			r.refused.Add(1)
			panic(http.ErrAbortHandler)
		case mode == erring:
			r.refused.Add(1)
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		case isEventStream(req):
			defer context.AfterFunc(streams, cancel)()
			defer context.AfterFunc(req.Context(), cancel)()
		}
		forward.ServeHTTP(w, req.WithContext(ctx))
	}))
	t.Cleanup(func() {
		r.set(away)
		r.Close()
		transport.CloseIdleConnections()
	})
	return r
}

func isEventStream(r *http.Request) bool { return strings.HasSuffix(r.URL.Path, "/events") }

func (r *relay) set(mode relayMode) {
	r.mu.Lock()
	r.mode = mode
	if mode == away || mode == streamless {
		r.endStreams()
		r.streams, r.endStreams = context.WithCancel(context.Background())
	}
	r.changed.Broadcast()
	r.mu.Unlock()
	if mode == away {
		r.CloseClientConnections()
	}
}

// await waits out a hang.
func (r *relay) await() (relayMode, context.Context) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.mode == hanging {
		r.changed.Wait()
	}
	return r.mode, r.streams
}

func (r *relay) passResponse(res *http.Response) error {
	if see := r.answered.Load(); see != nil {
		(*see)(res.Request)
	}
	r.await()
	if isEventStream(res.Request) {
		res.Body = relayedEvents{res.Body, r}
	}
	return nil
}

// closeIdle hangs up on the connections that carry no call.
func (r *relay) closeIdle() {
	r.Config.SetKeepAlivesEnabled(false)
	r.Config.SetKeepAlivesEnabled(true)
}

// relayedEvents counts on the engine's writing each event in one piece.
type relayedEvents struct {
	io.ReadCloser
	relay *relay
}

func (e relayedEvents) Read(p []byte) (int, error) {
	n, err := e.ReadCloser.Read(p)
	if mode, _ := e.relay.await(); mode == forgetful {
		n = 0
	}
	return n, err
}

func TestAddressThatChangesHandsUnannouncedGetsNoRequest(t *testing.T) {
	h := newHost(t, "")
	engine, network := relayEngine(t, h.Server), h.docker.Network(t)
	app := func(alias string) string {
		return h.create(alias, "proxy.aliases="+alias, "--network", network, "--hostname", alias, "--tmpfs", "/state", appImage(t))
	}
	const address = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
	first, second := app("first"), app("second")
	h.Serve()
	h.serves("first")
	handedOn := h.docker.Inspect(t, first, address)

	engine.set(streamless)
	h.AwaitLog("engine is away")
	h.docker.Do(t, "stop", first)
	h.serves("second")
	want(t, h.docker.Inspect(t, second, address), handedOn)
	contains(t, h.Request(http.MethodPost, "first", "/journal", "").Body, " first\n")
}
