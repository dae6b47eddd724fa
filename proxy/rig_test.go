package proxy

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/proxy/internal/netutil"
	"dormouse/watcher"
)

const (
	// testTimeout bounds a client's wait. Only a failing test waits it out.
	testTimeout = 30 * time.Second
	// containerName must never reach a visitor.
	containerName = "internal-name"
)

// app starts a server on address. It runs at each start of the container.
type app func(r *rig, address string) (halt func())

// rig is a proxy in front of one sleeping service, reached as app.test.
type rig struct {
	*testing.T
	Route
	service *watcher.Service
	engine  fake.Engine
	watcher *watcher.Watcher
	proxy   *Proxy
	front   string // the HTTP listener
	client  *http.Client
	id      string   // of the container
	gates   sync.Map // fake.Op to a channel that the call waits for
	// statuses has what Options.Answered was told, as "service status".
	statuses chan string
	// records, if set, gets the proxy's records in place of Options.Answered.
	records chan record
	resolve Resolver
	https   HTTPS
	source  net.IP // of clients, if set
}

func newRig(t *testing.T, scheme config.Scheme, serve app, options ...func(*rig)) *rig {
	t.Helper()
	r := &rig{T: t, watcher: watcher.New(func(watcher.Event) {}), statuses: make(chan string, 4096)}
	r.Route = Route{Route: &config.Route{Alias: "app", Scheme: scheme}, ServiceName: containerName, Sleep: config.DefaultSleep()}
	if !scheme.IsHTTP() {
		r.Bind, r.ListenPort = netip.MustParseAddr("127.0.0.1"), testenv.FreePort(t)
	}
	r.TLS.SkipVerify = true
	r.speak(config.HTTP)
	for _, option := range options {
		option(r)
	}
	r.proxy = New(Options{
		Log:      slog.New(slog.DiscardHandler),
		Resolve:  r.resolve,
		HTTPS:    r.https,
		Answered: func(service string, status int) { r.statuses <- fmt.Sprint(service, " ", status) },
	})
	if r.records != nil {
		r.proxy.onRecord = func(rec record) { r.records <- rec }
	}
	r.create(serve)
	r.publish(r.Route)

	l, err := net.Listen("tcp", "127.0.0.1:0")
	r.check(err)
	r.front = l.Addr().String()
	served := make(chan error)
	accepting := make(chan struct{})
	go func() { served <- r.proxy.Serve(announcingListener{l, sync.OnceFunc(func() { close(accepting) })}) }()
	<-accepting // so that a test which counts goroutines finds the listener's among them
	t.Cleanup(func() {
		_ = r.proxy.Shutdown(t.Context()) // which has ended, so nothing is waited for
		r.check(<-served)
		r.watcher.Close()
		r.client.CloseIdleConnections()
	})
	return r
}

// announcingListener calls announce at each Accept.
type announcingListener struct {
	net.Listener
	announce func()
}

func (l announcingListener) Accept() (net.Conn, error) {
	l.announce()
	return l.Listener.Accept()
}

// create makes a new container the rig's own, without telling the proxy.
func (r *rig) create(serve app) {
	route := *r.Route.Route
	route.Port = testenv.FreePort(r)
	id := fmt.Sprint(route.Port)
	var mu sync.Mutex
	halt := func() {}
	c := r.engine.Create(provider.Container{ID: id, Name: containerName}, fake.App{
		Before: func(ctx context.Context, op fake.Op) error {
			if gate, held := r.gates.Load(op); held {
				select {
				case <-gate.(chan struct{}):
				case <-ctx.Done():
				}
			}
			return ctx.Err()
		},
		Boot: func() {
			mu.Lock()
			defer mu.Unlock()
			halt = serve(r, "127.0.0.1:"+id)
		},
		Halt: func() {
			mu.Lock()
			defer mu.Unlock()
			halt()
		},
	})
	r.Cleanup(func() { r.engine.Exit(id, 0) })
	r.id, r.Route.Route = id, &route
	r.service = r.watcher.Add(&r.engine, c, watcher.Spec{Name: containerName, Sleep: r.Sleep, Routes: []*config.Route{&route}})
	r.Service = r.service
}

// recreate replaces the container under its waiting clients. There is no route in between.
func (r *rig) recreate(serve app) {
	old := r.service
	r.create(serve)
	old.Remove()
	r.gates.Clear()
	r.publish(r.Route)
}

func (r *rig) publish(routes ...Route) {
	r.Helper()
	equal(r, len(r.proxy.SetRoutes(routes, true)), 0)
}

// block makes the engine's op wait until it is released.
func (r *rig) block(op fake.Op) (release func()) {
	gate := make(chan struct{})
	r.gates.Store(op, gate)
	return func() { close(gate) }
}

func (r *rig) starts() int { return r.engine.Count(r.id, fake.Start) }

func (r *rig) wake() {
	r.Helper()
	r.check(r.service.Wake(r.Context()))
}

func (r *rig) sleep() {
	r.Helper()
	r.awaitLeases(0)
	r.check(r.service.Sleep(r.Context()))
}

func (r *rig) awaitHeld(n int) {
	r.Helper()
	testenv.Eventually(r, fmt.Sprint(n, " are held"), func() bool { return r.service.Status().Held == n })
}

func (r *rig) awaitLeases(n int) {
	r.Helper()
	testenv.Eventually(r, fmt.Sprint(n, " leases are out"), func() bool { return r.service.Status().Leases == n })
}

func (r *rig) awaitState(state watcher.State) {
	r.Helper()
	testenv.Eventually(r, "the service is "+string(state), func() bool { return r.service.Status().State == state })
}

func (r *rig) wantBusy() {
	r.Helper()
	if err := r.service.Sleep(r.Context()); !errors.Is(err, watcher.ErrBusy) {
		r.Fatalf("putting a service in use to sleep: %v", err)
	}
}

func (r *rig) wantUntouched() {
	r.Helper()
	equal(r, r.service.Progress().Wake, 0)
}

// coldAndAwake runs visit against the sleeping service, and again once it is awake.
func (r *rig) coldAndAwake(visit func()) {
	r.Helper()
	visit()
	visit()
	equal(r, r.starts(), 1)
}

func (r *rig) check(err error) {
	r.Helper()
	testenv.Check(r, err)
}

func equal[T any](tb testing.TB, got, want T) {
	tb.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		tb.Fatalf("(-want +got):\n%s", diff)
	}
}

func receive[T any](tb testing.TB, from <-chan T) (value T) {
	tb.Helper()
	select {
	case value = <-from:
	case <-time.After(testTimeout):
		tb.Fatal("gave up waiting")
	}
	return value
}

func background[T any](work func() T) <-chan T {
	result := make(chan T, 1)
	go func() { result <- work() }()
	return result
}

// eachProtocol runs test with each version of HTTP in front of the proxy and behind it.
func eachProtocol(t *testing.T, handler http.HandlerFunc, test func(*rig), options ...func(*rig)) {
	t.Helper()
	for _, front := range []config.Scheme{config.HTTP, config.H2C} {
		for _, back := range []config.Scheme{config.HTTP, config.H2C, config.HTTPS} {
			t.Run(fmt.Sprint(front, " to ", back), func(t *testing.T) {
				r := newRig(t, back, httpApp(handler), options...)
				r.speak(front)
				test(r)
			})
		}
	}
}

// speak gives the rig a client that adds no header of its own.
func (r *rig) speak(scheme config.Scheme) {
	transport := &http.Transport{
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return r.dialer(network).DialContext(ctx, network, r.front)
		},
		DisableCompression: true, ExpectContinueTimeout: testTimeout, Protocols: new(http.Protocols),
	}
	transport.Protocols.SetHTTP1(scheme == config.HTTP)
	transport.Protocols.SetUnencryptedHTTP2(scheme == config.H2C)
	r.client = &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// from makes further clients come from another loopback address.
func (r *rig) from(ip string) *rig {
	r.client.CloseIdleConnections()
	r.source = net.ParseIP(ip)
	r.speak(config.HTTP)
	return r
}

func (r *rig) dialer(network string) *net.Dialer {
	switch {
	case r.source == nil:
		return new(net.Dialer)
	case network == "udp":
		return &net.Dialer{LocalAddr: &net.UDPAddr{IP: r.source}}
	}
	return &net.Dialer{LocalAddr: &net.TCPAddr{IP: r.source}}
}

// request takes headers as "Name: value".
func (r *rig) request(method, path string, body io.Reader, headers ...string) *http.Request {
	ctx, cancel := context.WithTimeout(r.Context(), testTimeout)
	r.Cleanup(cancel)
	req, _ := http.NewRequestWithContext(ctx, method, "http://app.test"+path, body)
	req.Header.Set("User-Agent", "")
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		req.Header.Set(name, value)
	}
	return req
}

// response is a whole response. Without one, status is zero and body says why.
type response struct {
	status          int
	body            string
	header, trailer http.Header
}

func responseOf(res *http.Response, err error) response {
	if err != nil {
		return response{body: err.Error()}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		return response{body: err.Error()}
	}
	return response{res.StatusCode, string(body), res.Header, res.Trailer}
}

func (r *rig) do(req *http.Request) response {
	return responseOf(r.client.Do(req))
}

func (r *rig) get(path string, headers ...string) response {
	return r.do(r.request(http.MethodGet, path, nil, headers...))
}

func (r *rig) getLater(path string, headers ...string) <-chan response {
	return background(func() response { return r.get(path, headers...) })
}

// open returns the body of a response that has begun.
func (r *rig) open(req *http.Request) io.Reader {
	r.Helper()
	res, err := r.client.Do(req)
	r.check(err)
	r.Cleanup(func() { res.Body.Close() })
	return res.Body
}

func (r *rig) want(got response, status int, body string) {
	r.Helper()
	equal(r, fmt.Sprint(got.status, " ", got.body), fmt.Sprint(status, " ", body))
}

// expect reads exactly want.
func (r *rig) expect(from io.Reader, want string) {
	r.Helper()
	got := make([]byte, len(want))
	_, err := io.ReadFull(from, got)
	r.check(err)
	equal(r, string(got), want)
}

// rest reads to a clean end.
func (r *rig) rest(from io.Reader) string {
	r.Helper()
	got, err := io.ReadAll(from)
	r.check(err)
	return string(got)
}

// rawClient is a client that writes its own bytes.
type rawClient struct {
	*bufio.Reader
	conn net.Conn
	rig  *rig
}

func (r *rig) dial(network, address string) *rawClient {
	r.Helper()
	conn, err := r.dialer(network).Dial(network, address)
	r.check(err)
	r.Cleanup(func() { conn.Close() })
	r.check(conn.SetDeadline(time.Now().Add(testTimeout)))
	return &rawClient{bufio.NewReader(conn), conn, r}
}

// connect dials a TCP or UDP route.
func (r *rig) connect() *rawClient {
	r.Helper()
	return r.dial(string(r.Scheme), r.Listen())
}

// raw sends text to the HTTP listener.
func (r *rig) raw(text string) *rawClient {
	r.Helper()
	return r.dial("tcp", r.front).send(text)
}

func (w *rawClient) send(text string) *rawClient {
	w.rig.Helper()
	_, err := io.WriteString(w.conn, text)
	w.rig.check(err)
	return w
}

func (w *rawClient) echo(text string) *rawClient {
	w.rig.Helper()
	w.rig.expect(w.send(text), text)
	return w
}

func (w *rawClient) readResponse(method string) response {
	return responseOf(http.ReadResponse(w.Reader, &http.Request{Method: method}))
}

// wantClosed waits for the proxy to hang up, with nothing more said.
func (w *rawClient) wantClosed() {
	w.rig.Helper()
	got, err := io.ReadAll(w)
	if len(got) > 0 || netutil.IsTimeout(err) {
		w.rig.Fatalf("got %q, %v; want the connection closed", got, err)
	}
}

// listen needs a listener that was closed to be gone at once. A forked child keeps it open for a
// moment, so the tests that start programs do not run in parallel with the others.
func (r *rig) listen(address string) net.Listener {
	l, err := net.Listen("tcp", address)
	if err != nil {
		panic(err) // not on the test's goroutine
	}
	return l
}

// certificate is that of every HTTPS app: httptest's, for example.com and 127.0.0.1.
func certificate() (tls.Certificate, *x509.CertPool) {
	s := httptest.NewTLSServer(nil)
	defer s.Close()
	roots := x509.NewCertPool()
	roots.AddCert(s.Certificate())
	return s.TLS.Certificates[0], roots
}

// httpApp speaks the route's scheme, and keeps probes from handler.
func httpApp(handler http.HandlerFunc) app {
	return func(r *rig, address string) func() {
		s := &http.Server{
			Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				if req.UserAgent() != "dormouse-probe" {
					handler(w, req)
				}
			}),
			Protocols: new(http.Protocols), DisableGeneralOptionsHandler: true,
			ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		}
		s.Protocols.SetHTTP1(true)
		s.Protocols.SetHTTP2(true)
		s.Protocols.SetUnencryptedHTTP2(true)
		l := r.listen(address)
		if r.Scheme == config.HTTPS {
			cert, _ := certificate()
			l = tls.NewListener(l, &tls.Config{Certificates: []tls.Certificate{cert}, NextProtos: []string{"h2", "http/1.1"}})
		}
		go func() { _ = s.Serve(l) }()
		return func() {
			s.Close()
			l.Close() // Serve may not have begun
		}
	}
}

func hello(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "hello") }

func echoRequest(w http.ResponseWriter, req *http.Request) {
	body, _ := io.ReadAll(req.Body)
	fmt.Fprintf(w, "%s %s %s", req.Method, req.RequestURI, body)
}

func flush(w http.ResponseWriter) { w.(http.Flusher).Flush() }

// inTwoParts sends "first", and "second" once it is told to.
func inTwoParts(proceed <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/sized" {
			w.Header().Set("Content-Length", "11")
		}
		fmt.Fprint(w, "first")
		flush(w)
		select {
		case <-proceed:
			fmt.Fprint(w, "second")
		case <-req.Context().Done():
		}
	}
}

// tcpApp closes each connection when serve returns, or when it halts.
func tcpApp(serve func(net.Conn)) app {
	return func(r *rig, address string) func() {
		l := r.listen(address)
		ctx, cancel := context.WithCancel(context.Background())
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				go func() {
					defer conn.Close()
					defer context.AfterFunc(ctx, func() { conn.Close() })()
					serve(conn)
				}()
			}
		}()
		return func() {
			l.Close()
			cancel()
		}
	}
}

// echoBytes hides the socket from io.Copy, whose splice would keep a pipe open.
func echoBytes(conn net.Conn) { _, _ = io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}) }

// rawHTTPApp lets serve write its own bytes in response to one request.
func rawHTTPApp(serve func(net.Conn, *http.Request)) app {
	return httpApp(func(w http.ResponseWriter, req *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			serve(conn, req)
		}
	})
}

// udpEcho returns every datagram but a probe's empty one.
func udpEcho(_ *rig, address string) func() {
	conn, err := net.ListenPacket("udp", address)
	if err != nil {
		panic(err)
	}
	go func() {
		datagram := make([]byte, maxDatagram)
		for n, from, err := conn.ReadFrom(datagram); err == nil; n, from, err = conn.ReadFrom(datagram) {
			if n > 0 {
				_, _ = conn.WriteTo(datagram[:n], from)
			}
		}
	}()
	return func() { conn.Close() }
}

// neverListens is an app that runs but opens no port.
func neverListens(*rig, string) func() { return func() {} }

// eachStream runs test against a TCP echo and a UDP one.
func eachStream(t *testing.T, test func(*rig, app), options ...func(*rig)) {
	t.Helper()
	for scheme, echo := range map[config.Scheme]app{config.TCP: tcpApp(echoBytes), config.UDP: udpEcho} {
		t.Run(string(scheme), func(t *testing.T) { test(newRig(t, scheme, echo, options...), echo) })
	}
}

// with gives the route settings as labels would, each a line of YAML.
func with(settings ...string) func(*rig) {
	return func(r *rig) { r.Route.Route = r.labelled(r.Alias, settings...) }
}

// labelled returns a route to the same port as the rig's own.
func (r *rig) labelled(alias string, settings ...string) *config.Route {
	r.Helper()
	port := fmt.Sprint(max(1, r.Port))
	if r.ListenPort != 0 {
		port = fmt.Sprint(r.ListenPort, ":", port)
		settings = append(settings, "bind: "+r.Bind.String())
	}
	s, faults := config.FromLabels(containerName, map[string]string{
		"proxy.aliases": alias, "proxy.#1.scheme": string(r.Scheme), "proxy.#1.port": port, "proxy.#1": strings.Join(append(settings, "no_tls_verify: true"), "\n"),
	}, nil, r.Sleep)
	equal(r, faults, nil)
	return &s.Routes[0]
}

// configure applies a server file, given as lines.
func (r *rig) configure(lines ...string) {
	r.Helper()
	name := filepath.Join(r.TempDir(), "dormouse.yaml")
	r.check(os.WriteFile(name, []byte(strings.Join(lines, "\n")), 0o600))
	s, faults := config.LoadServer(name)
	equal(r, faults, nil)
	r.proxy.Configure(Settings{Edge: s.Edge})
}

// echoHeaders responds with the values of some of the request's headers.
func echoHeaders(names ...string) app {
	return httpApp(func(w http.ResponseWriter, req *http.Request) {
		for _, name := range names {
			fmt.Fprint(w, req.Header.Values(name))
		}
	})
}

func sleepsAtOnce(r *rig) { r.Sleep.IdleTimeout = time.Millisecond }
