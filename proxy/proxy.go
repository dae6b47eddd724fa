// Package proxy carries HTTP, TCP and UDP to services that may be asleep.
//
// Every client takes the same path: match a route, pass its guards, acquire a lease
// or the peer that owns the route, forward, and record the outcome. Taking a lease
// wakes the service, so there is no separate path for a service that sleeps.
//
// Proxy.mu guards the listeners, and is held while ports are opened and closed.
// Each udpListener has a lock for its flows. Neither is taken while the other is held.
// In a heldBody, reading comes before mu, and only reading is held while waiting for the client.
package proxy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"log"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/netutil"
	"dormouse/proxy/internal/upstream"
	"dormouse/web"
)

const (
	maxHeaderBytes    = 128 << 10
	headerTimeout     = 30 * time.Second
	clientIdleTimeout = 2 * time.Minute
)

// Options are the parts of a proxy's configuration that cannot change after [New].
type Options struct {
	Log *slog.Logger
	// Resolve, if set, is asked about requests whose whole host no listed route matches.
	Resolve Resolver
	// Answered, if set, is called at the end of each HTTP request, with its status. The service is
	// empty if no route matched. It must not block.
	Answered func(service string, status int)
	// HTTPS is needed for [Proxy.ServeTLS].
	HTTPS HTTPS
	// Elsewhere, in a cluster, returns the owner of a host that has no route here, or nil. That owner is never this node.
	Elsewhere func(host string) Owner
	// SpoolDir is where the large bodies of held requests wait, in files without
	// names. Empty means the system's directory for temporary files.
	SpoolDir string
}

// HTTPS describes the HTTPS listener.
type HTTPS struct {
	Port   uint16
	Config *tls.Config
	// Covers reports whether a host has a certificate, or can get one.
	Covers func(host string) bool
	// Challenge responds to r if it is a certificate authority's challenge, and reports whether it is.
	Challenge func(w http.ResponseWriter, r *http.Request) (responded bool)
}

// Settings apply to every route.
type Settings struct {
	config.Edge
	// NoRedirect serves plain HTTP to a host that has a certificate.
	NoRedirect bool
	// LoadingPage is nil for the built-in page.
	LoadingPage *web.Template
}

// Proxy serves a table of routes, which can be replaced at any time.
type Proxy struct {
	log        *slog.Logger
	resolve    Resolver
	elsewhere  func(host string) Owner
	server     *http.Server
	https      HTTPS
	settings   atomic.Pointer[Settings]
	table      atomic.Pointer[table]
	guards     *guard.Shared
	upstream   *upstream.Client
	buffers    netutil.BufferPool
	spoolSpace spoolSpace
	// onRecord gets the record of each request and connection that ends. It must not block, and is nil if nobody listens.
	onRecord func(record)

	// draining ends when Shutdown begins, and alive ends when its time is up. drain and kill end them.
	draining, alive context.Context
	drain, kill     context.CancelFunc
	leaving         atomic.Bool
	// working counts what http.Server does not wait for: upgraded connections,
	// accept loops, and everything TCP and UDP. Shutdown waits for these without cancelling them.
	working sync.WaitGroup

	mu        sync.Mutex
	listeners map[listenKey]func() // the function that closes each TCP or UDP port
	statics   map[*config.Route]*staticService
}

// New returns a proxy without routes.
func New(options Options) *Proxy {
	p := &Proxy{
		log:       cmp.Or(options.Log, slog.Default()),
		resolve:   options.Resolve,
		https:     options.HTTPS,
		elsewhere: options.Elsewhere,
		guards:    guard.NewShared(options.HTTPS.Port, options.HTTPS.Covers),
		listeners: map[listenKey]func(){},
	}
	if p.resolve == nil {
		p.resolve = func(string, *http.Request, bool) *Route { return nil }
	}
	if options.Answered != nil {
		p.onRecord = func(rec record) {
			if rec.kind == recordRequest {
				options.Answered(rec.service, rec.status)
			}
		}
	}
	p.upstream = upstream.NewClient(&p.buffers)
	p.spoolSpace.dir = options.SpoolDir
	p.spoolSpace.free.Store(maxSpoolDisk)
	p.alive, p.kill = context.WithCancel(context.Background())
	p.draining, p.drain = context.WithCancel(p.alive)
	p.table.Store(newTable(nil, false, 0, p.guards))
	p.Configure(Settings{})

	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	p.server = &http.Server{
		Handler:                      handler{p},
		Protocols:                    protocols,
		MaxHeaderBytes:               maxHeaderBytes,
		ReadHeaderTimeout:            headerTimeout,
		IdleTimeout:                  clientIdleTimeout,
		DisableGeneralOptionsHandler: true,
		BaseContext:                  p.baseContext,
		ConnContext:                  withConn,
		ConnState:                    p.upstream.ClientConnState,
		ErrorLog:                     log.New(serverLog{p.log}, "", 0),
	}
	return p
}

// serverLog passes net/http's error messages to slog. Failed handshakes and
// HTTP/2 errors get the debug level, since any client can cause them.
type serverLog struct{ log *slog.Logger }

func (l serverLog) Write(line []byte) (int, error) {
	level := slog.LevelWarn
	if bytes.HasPrefix(line, []byte("http: TLS handshake error")) || bytes.HasPrefix(line, []byte("http2: ")) {
		level = slog.LevelDebug
	}
	l.log.Log(context.Background(), level, "trouble with a connection", "error", string(bytes.TrimSpace(line)))
	return len(line), nil
}

// Configure replaces the settings. Requests under way keep the old ones.
func (p *Proxy) Configure(settings Settings) { p.settings.Store(&settings) }

// Serve serves HTTP on l until [Proxy.Shutdown], and then returns nil.
func (p *Proxy) Serve(l net.Listener) error { return p.serve(p.newSniffListener(l, false)) }

// ServeTLS is like [Proxy.Serve], for HTTPS and the TCP routes that share its port.
func (p *Proxy) ServeTLS(l net.Listener) error {
	return p.serve(tls.NewListener(p.newSniffListener(l, true), p.https.Config))
}

// serve runs the HTTP server on l. It returns nil if the server has stopped because of Leave or Shutdown.
func (p *Proxy) serve(l net.Listener) error {
	if err := p.server.Serve(l); p.draining.Err() == nil && !p.leaving.Load() {
		return err
	}
	return nil
}

// Leave makes each further response close its connection, and allows the listeners to be
// closed without an error. If it is called a while before [Proxy.Shutdown], no busy
// client is left with a connection that is closed just as it sends a request.
func (p *Proxy) Leave() { p.leaving.Store(true) }

// Shutdown stops accepting clients, and lets the open requests and connections finish until ctx ends. Then
// it cuts the rest off, waits for them to close, and returns ctx's error.
func (p *Proxy) Shutdown(ctx context.Context) error {
	p.mu.Lock()
	p.drain()
	for _, closeListener := range p.listeners {
		closeListener()
	}
	clear(p.listeners)
	p.mu.Unlock()

	stop := context.AfterFunc(ctx, p.kill)
	err := p.server.Shutdown(ctx)
	if err != nil {
		p.kill() // now, so that nothing is hijacked during the wait below
		p.server.Close()
	}
	p.working.Wait()
	p.kill()
	if !stop() {
		return ctx.Err()
	}
	return err
}
