// Package server puts the parts of dormouse together, and starts and stops
// them in order.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/catalog"
	"dormouse/internal/feed"
	"dormouse/internal/metrics"
	"dormouse/proxy"
	"dormouse/watcher"
)

const (
	// firstListWait is how long start-up waits for the engines, so that the
	// first clients find their routes.
	firstListWait = 5 * time.Second
	// ownBacklog is how far the log and the metrics may fall behind.
	ownBacklog         = 8192
	adminHeaderTimeout = 10 * time.Second
	adminKeepAlive     = 2 * time.Minute
)

// Server is a running dormouse.
type Server struct {
	// HTTP and Admin are the addresses that it listens on.
	HTTP, Admin net.Addr

	settings config.Server
	log      *slog.Logger
	feed     feed.Feed
	proxy    *proxy.Proxy
	failed   chan error

	cleanups []func() // run last to first
	working  sync.WaitGroup
}

// Start begins to serve. An empty token means the one in the data directory.
func Start(ctx context.Context, settings config.Server, token string, log *slog.Logger) (*Server, error) {
	s := &Server{settings: settings, log: log, failed: make(chan error, 2)}
	if err := s.start(ctx, token); err != nil {
		s.close()
		return nil, err
	}
	log.Info("serving", "http", s.HTTP.String(), "admin", s.Admin.String(), "data", settings.Data)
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
		if token, err = dir.ensureToken(); err != nil {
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
	engines, err := s.openEngines(dir)
	if err != nil {
		return err
	}
	if err := dir.write(addressFile, s.Admin.String()); err != nil {
		return err
	}
	s.atClose(func() { dir.remove(addressFile) })

	counts := metrics.New(s.feed.Dropped)
	s.Subscribe(counts.Observe)
	s.Subscribe(func(e watcher.Event) { logEvent(s.log, e) })
	services := watcher.New(s.feed.Publish)
	s.atClose(services.Close)
	s.proxy = proxy.New(proxy.Options{Log: s.log, Answered: counts.Answered})

	listing, cancel := context.WithTimeout(ctx, firstListWait)
	defer cancel()
	known := catalog.Start(listing, engines, services, s.proxy, s.log)
	s.atClose(known.Close)

	routes := api.Admin{Token: token, View: known.View, Feed: &s.feed, Metrics: counts.Handler(known.View)}
	admin := &http.Server{
		Handler: routes.Handler(), ReadHeaderTimeout: adminHeaderTimeout, IdleTimeout: adminKeepAlive,
		ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	s.atClose(func() { admin.Close() })
	s.working.Go(func() { s.failed <- admin.Serve(private) })
	s.working.Go(func() { s.failed <- s.proxy.Serve(public) })
	return nil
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
