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
	// firstListTimeout is how long start-up waits for the engines to be listed, so
	// that the first clients find their routes.
	firstListTimeout = 10 * time.Second
	// eventBacklog is how many events the server's own subscribers, such as the log, may fall behind.
	eventBacklog = 8192
)

// Server is a running dormouse.
type Server struct {
	// HTTP and Admin are the addresses that it listens on.
	HTTP, Admin net.Addr

	options Options
	log     *slog.Logger
	dir     dataDir
	// installation is the id that tells this dormouse from others.
	installation string

	// The parts, which start sets in about this order.
	listeners listeners
	feed      event.Feed
	store     *store.Store
	node      *cluster.Node  // nil with SQLite
	certs     *certs.Manager // nil without HTTPS
	proxy     *proxy.Proxy
	engines   []*engine.Engine
	files     *filewatch.Watcher
	sinks     *state.SinkChecker
	state     *state.Manager
	tenants   *tenant.Manager
	catalog   *catalog.Catalog

	// reloading is held for the whole of a reload, including its file reads, and is taken before the
	// locks of the parts. The fields below it are replaced while the server runs.
	reloading                      sync.Mutex
	settings                       atomic.Pointer[config.Server]
	page                           atomic.Pointer[web.Template]
	webhooks                       atomic.Pointer[webhook.Sender]
	settingsFaults, workloadFaults atomic.Pointer[config.Faults]

	serving chan struct{} // closed once the server has started
	failed  chan error
	// drains each stop accepting clients on a listener, and wait for its open requests.
	drains   []func(context.Context) error
	cleanups []func() // run last to first
	// background owns the goroutines of listeners and subscribers, which the cleanups end.
	background *syncx.Group
}

// Options are what a server needs beside its settings.
type Options struct {
	// Token is the admin token. If it is empty, the token in the data directory is used, and made if need be.
	Token string
	Log   *slog.Logger
	// Level, if set, is Log's level, which a reload changes.
	Level *slog.LevelVar
	// Faults are the warnings that reading the settings gave.
	Faults config.Faults
	// Load reads the settings again when File has changed, and for each signal on Reload. It may be nil if both of those are.
	Load   func() (config.Server, config.Faults)
	File   *config.File
	Reload <-chan os.Signal
}

// Start opens the listeners, starts every part, and returns a server that is serving. The caller must then call [Server.Wait].
func Start(ctx context.Context, settings config.Server, options Options) (*Server, error) {
	s := &Server{
		log: options.Log, options: options, dir: dataDir(settings.Data),
		failed: make(chan error, 1), serving: make(chan struct{}), background: syncx.NewGroup(ctx),
	}
	s.settings.Store(&settings)
	s.settingsFaults.Store(&options.Faults)
	options.Faults.LogNew(s.log, nil)
	if err := s.start(ctx); err != nil {
		s.close()
		return nil, err
	}
	close(s.serving)
	s.log.LogAttrs(ctx, slog.LevelInfo, "serving", append(s.listeners.logAttrs, slog.String("data", settings.Data))...)
	return s, nil
}

// start locks the data directory, and writes the admin address there, and a new admin token if there is none. It starts the
// parts of the server in order, registers the cleanup of each with atClose, and ends by serving on the listeners.
func (s *Server) start(ctx context.Context) error {
	page, faults := parseLoadingPage(*s.current())
	if faults != nil {
		return errors.New(faults[0].String())
	}
	unlock, err := s.dir.lock()
	if err != nil {
		return err
	}
	s.atClose(unlock)
	token := s.options.Token
	if token == "" {
		if token, err = s.dir.readOrCreate(tokenFile, rand.Text()); err != nil {
			return err
		}
	}

	// Listen before touching any container, so that a taken port changes nothing.
	if err := s.listen(ctx); err != nil {
		return err
	}
	s.HTTP, s.Admin = s.listeners.http.Addr(), s.listeners.admin.Addr()
	if err := s.dir.write(addressFile, s.Admin.String()); err != nil { // a full disk is no reason not to serve
		s.log.Warn("commands will need --admin to find this server", "error", err)
	}
	s.atClose(func() { s.dir.remove(addressFile) })

	collectors := metrics.New(s.feed.Dropped)
	s.Subscribe(collectors.Observe)
	s.Subscribe(func(e watcher.Event) { logEvent(s.log, e) })
	if err := s.openStore(ctx); err != nil {
		return err
	}
	if err := s.joinCluster(ctx); err != nil {
		return err
	}
	timeline := s.openHistory(ctx)
	s.startWebhooks()
	https, err := s.startCertificates()
	if err != nil {
		return err
	}
	options := proxy.Options{Log: s.log, Answered: collectors.Answered, Resolve: s.resolveTenant, HTTPS: https, SpoolDir: string(s.dir)}
	if s.inCluster() {
		options.Elsewhere = s.node.RemoteHostOwner
	}
	s.proxy = proxy.New(options)
	s.drains = append(s.drains, s.proxy.Shutdown)
	s.configureProxy(page)
	if err := s.startServices(ctx); err != nil {
		return err
	}

	s.maintainHistory(timeline)
	if s.options.File != nil {
		s.every(filePollInterval, s.reloadIfChanged)
	}
	collectors.IncludeState(s.state)

	admin := api.Admin{
		Token: token, View: s.view, Tenants: s.tenants, State: s.state, Store: s.store, Feed: &s.feed, Backup: s.backup,
		Metrics: collectors.Handler(s.view, s.tenants.View), History: timeline, Cluster: s.node, Drain: s.drainNode,
	}
	s.startNode(&admin, collectors)
	s.serveAPI(s.listeners.admin, admin.Handler())
	s.serve(s.proxy.Serve, s.listeners.http)
	if s.listeners.https != nil {
		s.serve(s.proxy.ServeTLS, s.listeners.https)
	}
	if s.listeners.sablier != nil {
		s.serveSablier(s.listeners.sablier)
	}
	return nil
}

// startServices opens the engines and starts the watcher. It then starts the tenant manager and the catalog, in that
// order, which adopt the engines' containers. It waits up to firstListTimeout for the engines to be listed.
func (s *Server) startServices(ctx context.Context) error {
	s.engines = engine.Enabled(s.current())
	for _, e := range s.engines {
		if err := e.Open(s.current(), engine.Env{DataDir: string(s.dir), Log: s.log}); err != nil {
			return err
		}
		s.atClose(e.Close)
	}
	s.files = filewatch.New(s.log)
	s.atClose(s.files.Wait)
	services := watcher.New(s.feed.Publish)
	s.atClose(services.Close)

	ctx, cancel := context.WithTimeout(ctx, firstListTimeout)
	defer cancel()
	if err := s.startTenants(ctx, services); err != nil {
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

// every calls work in the background, after a pause of interval before each call, until the server closes.
// Each loop has a group of its own, so that it stops before the parts that were started before it.
func (s *Server) every(interval time.Duration, work func(context.Context)) {
	loop := syncx.NewGroup(context.Background())
	s.atClose(loop.Close)
	loop.Go(func() {
		for syncx.Sleep(loop.Context(), interval) == nil {
			work(loop.Context())
		}
	})
}

// Subscribe passes events to handle, on a goroutine of its own, until the server closes. If handle
// falls eventBacklog events behind, it misses some.
func (s *Server) Subscribe(handle func(watcher.Event)) {
	events, cancel := s.feed.Subscribe(eventBacklog)
	s.atClose(cancel)
	s.background.Go(func() {
		for e := range events {
			handle(e)
		}
	})
}

// Wait serves, and reloads on request, until ctx ends or the server fails. It then
// shuts the server down gracefully. Containers stay as they are, unless drain_on_exit is set.
func (s *Server) Wait(ctx context.Context) error {
	for {
		select {
		case <-s.options.Reload:
			s.reload()
		case <-ctx.Done():
			return s.shutDown(context.WithoutCancel(ctx))
		case err := <-s.failed:
			return errors.Join(err, s.shutDown(context.WithoutCancel(ctx)))
		}
	}
}

// atClose registers a function for close to call.
func (s *Server) atClose(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

// close calls the cleanups in the reverse order of their registration, and waits for the background goroutines.
func (s *Server) close() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
	s.background.Close()
}
