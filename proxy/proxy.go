// Package proxy carries HTTP, TCP and UDP to services that may be asleep.
//
// Every client takes the same path: match a route, pass its guards, take a
// lease, forward, return the lease. Waking is the lease's business, so there is
// no separate path for a service that sleeps.
package proxy

import (
	"bytes"
	"context"
	"crypto/tls"
	"log"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"dormouse/config"
	"dormouse/watcher"
	"dormouse/web"
)

const (
	maxHeaderBytes = 128 << 10
	headerTimeout  = 30 * time.Second
	keepAlive      = 2 * time.Minute
)

// Options are what a proxy needs from its surroundings.
type Options struct {
	Log *slog.Logger
	// Resolve, if set, is asked about requests that no listed host matches whole.
	Resolve Resolver
	// Answered, if set, is told the status of each HTTP request. The service is
	// empty if no route matched. It must not block.
	Answered func(service string, status int)
	// HTTPS is needed for [Proxy.ServeTLS].
	HTTPS HTTPS
	// Elsewhere, in a cluster, is asked about a host that has no route here. Its owner is never this node.
	Elsewhere func(host string) Owner
	// SpoolDir is where the large bodies of held requests wait, in files without
	// names. Empty means the system's directory for temporary files.
	SpoolDir string
}

// HTTPS describes the listener for that.
type HTTPS struct {
	Port   uint16
	Config *tls.Config
	// Covers reports whether a host has a certificate, or can get one.
	Covers func(host string) bool
	// Challenge answers a certificate authority's request, if r is one.
	Challenge func(w http.ResponseWriter, r *http.Request) (answered bool)
}

// Settings apply to every route.
type Settings struct {
	config.Edge
	// NoRedirect serves plain HTTP to a host that has a certificate.
	NoRedirect bool
	// LoadingPage is nil for ours.
	LoadingPage *web.Template
}

// Proxy serves a table of routes, which can be replaced at any time.
type Proxy struct {
	log        *slog.Logger
	answered   func(service string, status int)
	resolve    Resolver
	elsewhere  func(host string) Owner
	server     *http.Server
	https      HTTPS
	settings   atomic.Pointer[Settings]
	table      atomic.Pointer[table]
	backends   *xsync.Map[*watcher.Target, *backend]
	private    privateConns
	buffers    bufferPool
	spoolSpace spoolSpace
	rates      rates
	passwords  *passwords
	// outside reaches auth servers that have no route.
	outside http.RoundTripper

	// draining ends when Shutdown begins, and alive when its time is up.
	draining, alive context.Context
	drain, kill     context.CancelFunc
	leaving         atomic.Bool
	// working counts what http.Server does not wait for: upgraded connections,
	// and everything TCP and UDP.
	working sync.WaitGroup

	mu        sync.Mutex
	listeners map[listenKey]func() // how to close each
	statics   map[*config.Route]*static
}

// New returns a proxy without routes.
func New(options Options) *Proxy {
	p := &Proxy{
		log:       options.Log,
		answered:  options.Answered,
		resolve:   options.Resolve,
		https:     options.HTTPS,
		elsewhere: options.Elsewhere,
		passwords: newPasswords(),
		outside:   newOutsideTransport(true),
		backends:  xsync.NewMap[*watcher.Target, *backend](),
		listeners: map[listenKey]func(){},
	}
	if p.log == nil {
		p.log = slog.Default()
	}
	if p.resolve == nil {
		p.resolve = func(string, *http.Request, bool) *Route { return nil }
	}
	p.spoolSpace.dir = options.SpoolDir
	p.spoolSpace.free.Store(maxSpoolDisk)
	p.alive, p.kill = context.WithCancel(context.Background())
	p.draining, p.drain = context.WithCancel(p.alive)
	p.table.Store(newTable(nil, false, 0))
	p.Configure(Settings{})

	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	p.server = &http.Server{
		Handler:                      http.HandlerFunc(p.direct),
		Protocols:                    protocols,
		MaxHeaderBytes:               maxHeaderBytes,
		ReadHeaderTimeout:            headerTimeout,
		IdleTimeout:                  keepAlive,
		DisableGeneralOptionsHandler: true,
		BaseContext:                  p.baseContext,
		ConnContext:                  withConn,
		ConnState:                    p.private.followClient,
		ErrorLog:                     log.New(serverLog{p.log}, "", 0),
	}
	return p
}

func (p *Proxy) baseContext(l net.Listener) context.Context {
	if _, isPeers := l.(peerListener); isPeers {
		return context.WithValue(p.alive, fromPeer{}, true)
	}
	return p.alive
}

// serverLog takes net/http's complaints. Anybody can fail a handshake, so that is no news.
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

// Serve answers HTTP on l until [Proxy.Shutdown], and then returns nil.
func (p *Proxy) Serve(l net.Listener) error { return p.serve(p.newDoor(l, false)) }

// ServeTLS is like [Proxy.Serve], for HTTPS and the TCP routes that share its port.
func (p *Proxy) ServeTLS(l net.Listener) error {
	return p.serve(tls.NewListener(p.newDoor(l, true), p.https.Config))
}

func (p *Proxy) serve(l net.Listener) error {
	if err := p.server.Serve(l); p.draining.Err() == nil && !p.leaving.Load() {
		return err
	}
	return nil
}

// Leave has each answer close its connection, and lets the listeners be closed.
// A while of that before [Proxy.Shutdown] leaves no busy client with a connection
// that is closed just as it sends.
func (p *Proxy) Leave() { p.leaving.Store(true) }

// Shutdown takes no new clients, and lets the others finish until ctx ends.
// If it has to cut any off, it returns ctx's error.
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
