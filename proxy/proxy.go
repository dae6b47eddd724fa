// Package proxy carries HTTP, TCP and UDP to services that may be asleep.
//
// Every client takes the same path: match a route, pass its guards, take a
// lease, forward, return the lease. Waking is the lease's business, so there is
// no separate path for a service that sleeps.
package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"dormouse/watcher"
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
}

// Proxy serves a table of routes, which can be replaced at any time.
type Proxy struct {
	log      *slog.Logger
	answered func(service string, status int)
	resolve  Resolver
	server   *http.Server
	table    atomic.Pointer[table]
	backends *xsync.Map[*watcher.Target, *backend]
	buffers  bufferPool

	// draining ends when Shutdown begins, and alive when its time is up.
	draining, alive context.Context
	drain, kill     context.CancelFunc
	// working counts what http.Server does not wait for: upgraded connections,
	// and everything TCP and UDP.
	working sync.WaitGroup

	mu        sync.Mutex
	listeners map[listenKey]func() // how to close each
}

// New returns a proxy without routes.
func New(options Options) *Proxy {
	p := &Proxy{
		log:       options.Log,
		answered:  options.Answered,
		resolve:   options.Resolve,
		backends:  xsync.NewMap[*watcher.Target, *backend](),
		listeners: map[listenKey]func(){},
	}
	if p.log == nil {
		p.log = slog.Default()
	}
	if p.resolve == nil {
		p.resolve = func(string, *http.Request, bool) *Route { return nil }
	}
	p.alive, p.kill = context.WithCancel(context.Background())
	p.draining, p.drain = context.WithCancel(p.alive)
	p.table.Store(newTable(nil, false))

	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	p.server = &http.Server{
		Handler:                      http.HandlerFunc(p.serveHTTP),
		Protocols:                    protocols,
		MaxHeaderBytes:               maxHeaderBytes,
		ReadHeaderTimeout:            headerTimeout,
		IdleTimeout:                  keepAlive,
		DisableGeneralOptionsHandler: true,
		BaseContext:                  func(net.Listener) context.Context { return p.alive },
		ErrorLog:                     slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
	}
	return p
}

// Serve answers HTTP on l until [Proxy.Shutdown], and then returns nil.
func (p *Proxy) Serve(l net.Listener) error {
	if err := p.server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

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
