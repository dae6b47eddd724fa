// Package server puts the parts of dormouse together, and starts and stops
// them in order.
package server

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/catalog"
	"dormouse/internal/feed"
	"dormouse/internal/filewatch"
	"dormouse/internal/metrics"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/proxy"
	"dormouse/watcher"
)

const (
	// firstListWait is how long start-up waits for the engines, so that the
	// first clients find their routes.
	firstListWait = 10 * time.Second
	// ownBacklog is how far the log and the metrics may fall behind.
	ownBacklog         = 8192
	releaseAllTimeout  = 5 * time.Minute
	adminHeaderTimeout = 10 * time.Second
	adminKeepAlive     = 2 * time.Minute
)

// Server is a running dormouse.
type Server struct {
	// HTTP and Admin are the addresses that it listens on.
	HTTP, Admin net.Addr

	// settings are those of the start.
	settings config.Server
	options  Options
	log      *slog.Logger
	feed     feed.Feed
	store    *store.Store
	files    *filewatch.Watcher
	state    *state.Keeper
	tenants  *tenant.Manager
	catalog  *catalog.Catalog
	proxy    *proxy.Proxy
	failed   chan error

	reloading sync.Mutex
	// faults are those of the server file.
	faults, workloadFaults atomic.Pointer[config.Faults]

	cleanups []func() // run last to first
	working  sync.WaitGroup
}

// Options are what a server needs beside its settings.
type Options struct {
	// Token is empty for the one in the data directory.
	Token string
	Log   *slog.Logger
	// Faults are the warnings that reading the settings gave.
	Faults config.Faults
	// Load, if set, reads the settings again, as when File has changed.
	Load func() (config.Server, config.Faults)
	File *config.File
}

// Start begins to serve.
func Start(ctx context.Context, settings config.Server, options Options) (*Server, error) {
	s := &Server{settings: settings, log: options.Log, options: options, failed: make(chan error, 2)}
	s.faults.Store(&options.Faults)
	options.Faults.LogNew(s.log, nil)
	if err := s.start(ctx, options.Token); err != nil {
		s.close()
		return nil, err
	}
	s.log.Info("serving", "http", s.HTTP.String(), "admin", s.Admin.String(), "data", settings.Data)
	return s, nil
}

func (s *Server) start(ctx context.Context, token string) error {
	dir := dataDir(s.settings.Data)
	unlock, err := dir.lock()
	if err != nil {
		return err
	}
	s.atClose(unlock)
	if token == "" {
		if token, err = dir.ensure(tokenFile, rand.Text()); err != nil {
			return err
		}
	}

	// Listen before touching any container, so that a taken port changes nothing.
	public, err := s.listen(ctx, "http", s.settings.HTTP)
	if err != nil {
		return err
	}
	private, err := s.listen(ctx, "admin", s.settings.Admin)
	if err != nil {
		return err
	}
	s.HTTP, s.Admin = public.Addr(), private.Addr()
	if err := dir.write(addressFile, s.Admin.String()); err != nil { // a full disk is no reason not to serve
		s.log.Warn("commands will need --admin to find this server", "error", err)
	}
	s.atClose(func() { dir.remove(addressFile) })

	counts := metrics.New(s.feed.Dropped)
	s.Subscribe(counts.Observe)
	s.Subscribe(func(e watcher.Event) { logEvent(s.log, e) })
	if err := s.openStore(ctx, dir); err != nil {
		return err
	}
	past := s.openHistory(ctx, dir)
	s.proxy = proxy.New(proxy.Options{Log: s.log, Answered: counts.Answered, Resolve: s.resolveTenant})
	if err := s.startServices(ctx, dir); err != nil {
		return err
	}

	s.keepHistory(past, dir)
	s.followSettings()
	counts.Include(s.state)

	routes := api.Admin{
		Token: token, View: s.view, Tenants: s.tenants, State: s.state, Store: s.store, Feed: &s.feed, Backup: s.backup,
		Metrics: counts.Handler(s.view, s.tenants.View), History: past,
	}
	admin := &http.Server{
		Handler: routes.Handler(), ReadHeaderTimeout: adminHeaderTimeout, IdleTimeout: adminKeepAlive,
		ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	s.atClose(func() { admin.Close() })
	s.working.Go(func() { s.failed <- admin.Serve(private) })
	s.working.Go(func() { s.failed <- s.proxy.Serve(public) })
	return nil
}

// startServices takes on the containers of all engines: the pools' first, then the labelled ones.
func (s *Server) startServices(ctx context.Context, dir dataDir) error {
	engines, factories, err := s.openEngines(dir)
	if err != nil {
		return err
	}
	s.files = filewatch.New(s.log)
	s.atClose(s.files.Wait)
	services := watcher.New(s.feed.Publish)
	s.atClose(services.Close)

	ctx, cancel := context.WithTimeout(ctx, firstListWait)
	defer cancel()
	if err := s.startTenants(ctx, dir, services, factories); err != nil {
		return err
	}
	for i := range engines {
		engines[i].Tap = s.tenants.Hint
	}
	s.catalog = catalog.Start(ctx, engines, services, s.proxy, s.files, s.log)
	s.atClose(s.catalog.Close)
	return nil
}

// every runs work at an interval, until the server closes.
func (s *Server) every(interval time.Duration, work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			select {
			case <-time.After(interval):
				work(ctx)
			case <-ctx.Done():
				return
			}
		}
	}()
	s.atClose(func() {
		cancel()
		<-done
	})
}

func (s *Server) listen(ctx context.Context, name, address string) (net.Listener, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("open the %s listener: %w; choose another address with --%s", name, err, name)
	}
	s.atClose(func() { l.Close() })
	return l, nil
}

// Subscribe passes events to handle, on a goroutine of its own, until the server closes.
func (s *Server) Subscribe(handle func(watcher.Event)) {
	events, cancel := s.feed.Subscribe(ownBacklog)
	s.atClose(cancel)
	s.working.Go(func() {
		for e := range events {
			handle(e)
		}
	})
}

// Wait serves until ctx ends, then drains and closes. Containers stay as they are.
func (s *Server) Wait(ctx context.Context) (err error) {
	select {
	case <-ctx.Done():
	case err = <-s.failed:
	}
	// Everything else stays up meanwhile: a request that is held still gets its wake.
	s.log.Info("draining", "limit", s.settings.DrainTimeout.String())
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.settings.DrainTimeout)
	defer cancel()
	if errors.Is(s.proxy.Shutdown(drain), context.DeadlineExceeded) {
		s.log.Warn("closed connections that outlasted drain_timeout")
	}
	if s.settings.DrainOnExit {
		s.log.Info("releasing every claim")
		releasing, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseAllTimeout)
		defer cancel()
		err = errors.Join(err, s.tenants.Drain(releasing))
	}
	s.snapshotAll(context.WithoutCancel(ctx))
	s.close()
	s.log.Info("stopped")
	return err
}

func (s *Server) atClose(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

func (s *Server) close() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
	s.working.Wait()
}
