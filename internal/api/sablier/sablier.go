// Package sablier serves Sablier's API, for reverse proxies that stay in front of the services. Each
// call takes a timed lease on its services, which lasts as long as the call's session.
package sablier

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"dormouse/internal/catalog"
	"dormouse/internal/syncx"
	"dormouse/watcher"
	"dormouse/web"
)

const (
	// leaseReason is how a service's status names the holder of the timed leases.
	leaseReason = "a session of Sablier's API"
	// firstProbeTimeout is how long even a call that does not block waits for a
	// container that was found running, and may not have been probed yet.
	firstProbeTimeout = 250 * time.Millisecond
)

// Server serves Sablier's API.
type Server struct {
	// Services lists the services that have opted in. The API reaches no others.
	Services func() []catalog.Service
	// Page returns the operator's loading page, or nil for ours.
	Page func() *web.Template

	mu sync.Mutex
	// suspended has the services that sleep because of an anti-affinity, each with the end of its session.
	suspended map[*watcher.Service]time.Time
}

// Handler returns the handler of the listener for Sablier's API.
func (s *Server) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "OK") })
	mux.HandleFunc("GET /api/strategies/blocking", s.strategy(s.blocking))
	mux.HandleFunc("GET /api/strategies/dynamic", s.strategy(s.dynamic))
	mux.HandleFunc("GET /api/strategies/poke", s.strategy(s.poke))
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		problem{Status: http.StatusNotFound, Detail: "there is no such route; GET blocking, dynamic or poke under /api/strategies/"}.write(w)
	})
	return mux
}

// strategy returns a handler that parses the request into a call and passes it
// to serve, or else responds with the problem.
func (s *Server) strategy(serve func(context.Context, http.ResponseWriter, *call)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		notReady.setHeader(w.Header())
		c, bad := parseCall(r.URL.Query(), s.Services())
		if bad != nil {
			bad.write(w)
			return
		}
		serve(watcher.For(r.Context(), leaseReason), w, c)
	}
}

// blocking takes timed leases on the call's services. It responds with their status when all are
// ready, with 500 when one has failed, and with 504 when the call or a wake has timed out.
func (s *Server) blocking(ctx context.Context, w http.ResponseWriter, c *call) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	switch session := s.leaseAll(ctx, c); {
	case session.Status == ready:
		session.write(w)
	case session.failed != nil && !errors.Is(session.failed, watcher.ErrTimeout):
		problem{Status: http.StatusInternalServerError, Detail: "a service could not be started; dormouse's log says why"}.write(w)
	default:
		problem{Status: http.StatusGatewayTimeout, Detail: fmt.Sprintf("the session was not ready within %s", c.timeout)}.write(w)
	}
}

// poke takes timed leases on the call's services, and responds with their status without waiting for a wake.
func (s *Server) poke(ctx context.Context, w http.ResponseWriter, c *call) {
	s.leaseAll(noWait(ctx), c).write(w)
}

// dynamic takes timed leases on the call's services, and responds with the loading page without
// waiting for a wake. A header tells the proxy whether they are ready.
func (s *Server) dynamic(ctx context.Context, w http.ResponseWriter, c *call) {
	session := s.leaseAll(noWait(ctx), c)
	page := web.Loading{Host: c.displayName, Refresh: c.refresh}
	for _, service := range c.services {
		p := service.Watched.Progress()
		if !p.Over && p.Expected >= page.Expected {
			page.Expected, page.Elapsed = p.Expected, time.Since(p.Began)
		}
		page.Retry = page.Retry || p.Retry
	}
	if c.showDetails {
		page.Steps = session.steps()
	}
	session.Status.setHeader(w.Header())
	s.Page().Serve(w, page)
}

// noWait returns a cancelled copy of ctx. With it, a wake or a sleep is started but not waited for.
func noWait(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	cancel()
	return ctx
}

// leaseAll takes a timed lease on each of the call's services, after suspending the services that conflict with them.
// It waits for all concurrently, until they are ready, one fails or ctx ends, and returns their status.
func (s *Server) leaseAll(ctx context.Context, c *call) session {
	s.sleepConflicting(ctx, c)
	errs := make([]error, len(c.services))
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var leasing sync.WaitGroup
	for i, service := range c.services {
		leasing.Go(func() {
			if errs[i] = s.leaseOne(ctx, service, c.sessionDuration); errs[i] != nil {
				cancel()
			}
		})
	}
	leasing.Wait()
	return newSession(c.services, errs)
}

// leaseOne takes a timed lease of the given length on a service, once no anti-affinity forbids that. It returns nil once the
// service is ready as its Sablier labels define that, which may include the engine's health status and a further delay that
// extends the lease. Even if ctx has ended, it waits up to firstProbeTimeout for a service whose state is Ready.
func (s *Server) leaseOne(ctx context.Context, service catalog.Service, length time.Duration) error {
	if err := s.awaitNoConflict(ctx, service, length); err != nil {
		return err
	}
	settings, waitCtx := service.Sablier, ctx
	if ctx.Err() != nil && service.Watched.Status().State == watcher.Ready {
		var cancel context.CancelFunc
		waitCtx, cancel = context.WithTimeout(context.WithoutCancel(ctx), firstProbeTimeout)
		defer cancel()
	}
	if err := service.Watched.Book(waitCtx, settings.Condition(), length); err != nil || settings.ReadyOnStart {
		return err
	}
	var healthySince time.Time
	if service.BehindTraefik {
		// Traefik has no route to a container until Docker itself calls it healthy.
		var err error
		if healthySince, err = service.Watched.AwaitEngineHealth(waitCtx, length); err != nil {
			return err
		}
	}
	if settings.ReadyAfter == 0 {
		return nil
	}
	left := settings.ReadyAfter - min(time.Since(service.Watched.Status().Since), time.Since(healthySince))
	if left <= 0 {
		return nil
	}
	_ = service.Watched.Book(ctx, settings.Condition(), left+length) // this only extends the lease, and the service was ready a moment ago
	return syncx.Sleep(ctx, left)
}

// problem is an error response in the format of RFC 9457.
type problem struct {
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
}

// write sends the problem as the response.
func (p problem) write(w http.ResponseWriter) {
	p.Type, p.Title = "about:blank", http.StatusText(p.Status)
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p) // fails only if the client has left
}
