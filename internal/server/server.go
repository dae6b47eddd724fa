// Package server puts the parts of dormouse together, and starts and stops
// them in order.
package server

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/catalog"
	"dormouse/internal/certs"
	"dormouse/internal/cluster"
	"dormouse/internal/engine"
	"dormouse/internal/event"
	"dormouse/internal/filewatch"
	"dormouse/internal/metrics"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/internal/tenant"
	"dormouse/internal/webhook"
	"dormouse/proxy"
	"dormouse/watcher"
	"dormouse/web"
)

const (
	// firstListWait is how long start-up waits for the engines, so that the
	// first clients find their routes.
	firstListWait = 10 * time.Second
	// ownBacklog is how far the log and the metrics may fall behind.
	ownBacklog        = 8192
	releaseAllTimeout = 5 * time.Minute
)

// Server is a running dormouse.
type Server struct {
	// HTTP and Admin are the addresses that it listens on.
	HTTP, Admin net.Addr
	addresses   []slog.Attr

	settings  atomic.Pointer[config.Server]
	page      atomic.Pointer[web.Template]
	webhooks  atomic.Pointer[webhook.Sender]
	engines   []*engine.Engine
	certs     *certs.Manager // nil without HTTPS
	options   Options
	log       *slog.Logger
	feed      event.Feed
	store     *store.Store
	node      *cluster.Node // nil with SQLite
	listeners listeners
	files     *filewatch.Watcher
	state     *state.Manager
	stores    *state.SinkChecker
	tenants   *tenant.Manager
	catalog   *catalog.Catalog
	proxy     *proxy.Proxy
	failed    chan error
	serving   chan struct{} // closed once it has started

	reloading sync.Mutex
	// faults are those of the server file.
	faults, workloadFaults atomic.Pointer[config.Faults]

	drains   []func(context.Context) error
	cleanups []func() // run last to first
	working  sync.WaitGroup
}

// Options are what a server needs beside its settings.
type Options struct {
	// Token is empty for the one in the data directory.
	Token string
	Log   *slog.Logger
	// Level, if set, is that of Log, for a reload to change.
	Level *slog.LevelVar
	// Faults are the warnings that reading the settings gave.
	Faults config.Faults
	// Load, if set, reads the settings again, when File has changed or Reload says so.
	Load   func() (config.Server, config.Faults)
	File   *config.File
	Reload <-chan os.Signal
}

// Start begins to serve.
func Start(ctx context.Context, settings config.Server, options Options) (*Server, error) {
	s := &Server{log: options.Log, options: options, failed: make(chan error, 1), serving: make(chan struct{})}
	s.settings.Store(&settings)
	s.faults.Store(&options.Faults)
	options.Faults.LogNew(s.log, nil)
	if err := s.start(ctx, options.Token); err != nil {
		s.close()
		return nil, err
	}
	close(s.serving)
	s.log.LogAttrs(ctx, slog.LevelInfo, "serving", append(s.addresses, slog.String("data", settings.Data))...)
	return s, nil
}

func (s *Server) start(ctx context.Context, token string) error {
	page, faults := parseLoadingPage(*s.current())
	if faults != nil {
		return errors.New(faults[0].String())
	}
	dir := dataDir(s.current().Data)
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
	l, err := s.listen(ctx)
	if err != nil {
		return err
	}
	s.listeners, s.HTTP, s.Admin = l, l.http.Addr(), l.admin.Addr()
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
	if err := s.join(ctx, dir); err != nil {
		return err
	}
	past := s.openHistory(ctx, dir)
	s.startWebhooks()
	https, err := s.startCertificates(dir, l)
	if err != nil {
		return err
	}
	s.proxy = proxy.New(proxy.Options{Log: s.log, Answered: counts.Answered, Resolve: s.resolveTenant, HTTPS: https, Elsewhere: s.elsewhere(), SpoolDir: string(dir)})
	s.drains = append(s.drains, s.proxy.Shutdown)
	s.configureFront(page)
	if err := s.startServices(ctx, dir); err != nil {
		return err
	}

	s.keepHistory(past, dir)
	s.followSettings()
	counts.Include(s.state)

	routes := api.Admin{
		Token: token, View: s.view, Tenants: s.tenants, State: s.state, Store: s.store, Feed: &s.feed, Backup: s.backup,
		Metrics: counts.Handler(s.view, s.tenants.View), History: past, Cluster: s.node, Drain: s.drain,
	}
	s.serveCluster(&routes, counts)
	s.serveAPI(l.admin, routes.Handler())
	s.serve(s.proxy.Serve, l.http)
	if l.https != nil {
		s.serve(s.proxy.ServeTLS, l.https)
	}
	if l.sablier != nil {
		s.serveSablier(l.sablier)
	}
	return nil
}

// startServices takes on the containers of all engines: the pools' first, then the labelled ones.
func (s *Server) startServices(ctx context.Context, dir dataDir) error {
	s.engines = engine.Enabled(s.current())
	for _, e := range s.engines {
		if err := e.Open(s.current(), engine.Env{DataDir: string(dir), Log: s.log}); err != nil {
			return err
		}
		s.atClose(e.Close)
	}
	s.files = filewatch.New(s.log)
	s.atClose(s.files.Wait)
	services := watcher.New(s.feed.Publish)
	s.atClose(services.Close)

	ctx, cancel := context.WithTimeout(ctx, firstListWait)
	defer cancel()
	if err := s.startTenants(ctx, dir, services); err != nil {
		return err
	}
	options := catalog.Options{Watcher: services, Proxy: s.proxy, WatchDir: catalog.WatchDirsWith(s.files), OnEvent: s.tenants.HandleEngineEvent, Log: s.log}
	if s.inCluster() {
		options.Node = s.node
	}
	s.catalog = catalog.Start(ctx, s.current(), s.engines, options)
	s.atClose(s.catalog.Close)
	return nil
}

// every runs work at an interval, until the server closes.
func (s *Server) every(interval time.Duration, work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		for syncx.Sleep(ctx, interval) == nil {
			work(ctx)
		}
	}()
	s.atClose(func() {
		cancel()
		<-done
	})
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
	for serving := true; serving; {
		select {
		case <-s.options.Reload:
			s.reload()
		case <-ctx.Done():
			serving = false
		case err = <-s.failed:
			serving = false
		}
	}
	handedOver := s.leave(context.WithoutCancel(ctx))
	// Everything else stays up meanwhile: a request that is held still gets its wake.
	s.log.Info("draining", "limit", s.current().DrainTimeout.String())
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.current().DrainTimeout)
	defer cancel()
	var draining errgroup.Group
	for _, shutdown := range s.drains {
		draining.Go(func() error { return shutdown(drain) })
	}
	if errors.Is(draining.Wait(), context.DeadlineExceeded) {
		s.log.Warn("closed connections that outlasted drain_timeout")
	}
	if s.node != nil {
		s.node.ReleaseEngines(context.WithoutCancel(ctx))
	}
	if s.current().DrainOnExit && !handedOver {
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
