package proxy

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
)

// labelReader stands in for an auth server that reads its rules from the labels of running
// containers. It admits everybody until the app has started, and from then on only alice.
type labelReader struct {
	started atomic.Bool
	calls   atomic.Int32
	// reached counts the requests that the app has got.
	reached atomic.Int32
}

func (l *labelReader) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	l.calls.Add(1)
	switch {
	case !l.started.Load():
		w.Header().Set("Remote-Groups", "everybody")
		w.Header()["Set-Cookie"] = []string{"first=1", "session=1"}
	case req.Header.Get("Cookie") == "alice":
		w.Header().Set("Remote-User", "alice")
		w.Header().Set("Set-Cookie", "session=2")
	default:
		http.Error(w, "not you", http.StatusForbidden)
	}
}

func (l *labelReader) app(r *rig, address string) func() {
	l.started.Store(true)
	halt := httpApp(func(w http.ResponseWriter, req *http.Request) {
		l.reached.Add(1)
		echoRequest(w, req)
		fmt.Fprint(w, req.Header["Remote-User"], req.Header["Remote-Groups"])
	})(r, address)
	return func() {
		halt()
		l.started.Store(false)
	}
}

func (l *labelReader) guard(t *testing.T, more string) func(*rig) {
	t.Helper()
	return with("middlewares: {forward_auth: {address: '" + authServer(t, l.ServeHTTP) + "/'}, " + more + "}")
}

func (r *rig) post(path, body string, headers ...string) response {
	return r.do(r.request(http.MethodPost, path, strings.NewReader(body), headers...))
}

func TestAuthServerIsAskedAgainAfterAStart(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*rig){
		"HTTP/1.1":         func(*rig) {},
		"HTTP/2":           func(r *rig) { r.speak(config.H2C) },
		"by way of a peer": func(r *rig) { r.behindPeer() },
		"resolved, as a tenant's route is": func(r *rig) {
			r.publish()
			r.proxy.resolve = func(string, *http.Request, bool) *Route { return new(r.Route) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			var auth labelReader
			r := newRig(t, config.HTTP, auth.app, auth.guard(t, ""))
			prepare(r)
			r.want(r.post("/", "body"), 403, "not you\n")
			r.sleep()
			r.want(r.get("/", navigate), 403, "not you\n")
			r.sleep()
			events := r.get(eventsPath).body
			wantText(t, events, `"type":"error"`)
			equal(t, strings.Contains(events, `"type":"ready"`), false)
			r.sleep()
			equal(t, auth.reached.Load(), 0)

			got := r.post("/", "body", "Cookie: alice", "Expect: 100-continue")
			r.want(got, 200, "POST / body[alice] []")
			equal(t, got.header["Set-Cookie"], []string{"first=1", "session=2"})

			auth.calls.Store(0)
			r.want(r.post("/", "awake", "Cookie: alice"), 200, "POST / awake[alice] []")
			equal(t, auth.calls.Load(), 1)
		})
	}
}

func TestUpgradeIsCheckedAgainAfterAStart(t *testing.T) {
	t.Parallel()
	var auth labelReader
	r := newRig(t, config.HTTP, auth.app, auth.guard(t, ""))
	r.want(r.get("/", "Connection: Upgrade", "Upgrade: websocket"), 403, "not you\n")
	r.awaitLeases(0)
}

func TestSecondCheckIsNotCountedByTheRateLimit(t *testing.T) {
	t.Parallel()
	var auth labelReader
	r := newRig(t, config.HTTP, auth.app, auth.guard(t, "rate_limit: {average: 1, period: 1h}"))
	r.want(r.get("/", "Cookie: alice"), 200, "GET / [alice] []")
	equal(t, r.get("/", "Cookie: alice").status, 429)
}

func TestStartDuringTheAuthCallOutdatesItsResponse(t *testing.T) {
	t.Parallel()
	var auth labelReader
	asked, proceed := make(chan struct{}), make(chan struct{})
	server := authServer(t, func(w http.ResponseWriter, req *http.Request) {
		auth.ServeHTTP(w, req)
		if auth.calls.Load() == 1 {
			close(asked)
			<-proceed
		}
	})
	r := newRig(t, config.HTTP, auth.app, with("middlewares: {forward_auth: {address: '"+server+"/', timeout: 1m}}"))
	got := r.getLater("/")
	receive(t, asked)
	lease, err := r.service.Lease(t.Context(), r.Route.Route) // so the request itself waits for nothing
	close(proceed)
	r.check(err)
	defer lease.Return()
	r.want(receive(t, got), 403, "not you\n")
}

func TestRequestThatIsSentAgainAfterAStartIsCheckedAgain(t *testing.T) {
	t.Parallel()
	var auth labelReader
	var crashed atomic.Bool
	r := newRig(t, config.HTTP, func(r *rig, address string) func() {
		if crashed.Load() {
			return auth.app(r, address)
		}
		return httpApp(func(http.ResponseWriter, *http.Request) {
			crashed.Store(true)
			r.engine.Exit(r.id, 1)
		})(r, address)
	}, auth.guard(t, ""))
	r.wake()
	r.want(r.get("/"), 403, "not you\n")
	equal(t, r.starts(), 2)
}

func TestGuardThatIsAddedDuringAWakeAppliesToThoseWhoWait(t *testing.T) {
	t.Parallel()
	for path, want := range map[string]string{"/admin": "needs a name", "/admin;x": "more than one way", "/": "hello"} {
		r := newRig(t, config.HTTP, httpApp(hello))
		release := r.block(fake.Start)
		got := r.getLater(path)
		r.awaitHeld(1)
		r.publish(r.Route, r.alsoAt("app/admin", basicAuth))
		release()
		wantText(t, receive(t, got).body, want)
	}

	r := newRig(t, config.TCP, tcpApp(func(conn net.Conn) { fmt.Fprint(conn, "secret") }))
	release := r.block(fake.Start)
	c := r.connect()
	r.awaitHeld(1)
	r.publish(r.alsoAt("app", "middlewares: {cidr_whitelist: {allow: 127.0.0.2}}"))
	release()
	c.wantClosed()
}
