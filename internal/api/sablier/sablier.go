// Package sablier answers Sablier's API, for the proxies that stay in front.
// Each call books its services with the watcher for the length of a session.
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
	// caller is what a service's status says of those who book it.
	caller = "a session of Sablier's API"
	// firstProbe is how long a call that waits for no wake does wait for a
	// container that was found running, and may not have been probed yet.
	firstProbe = 250 * time.Millisecond
)

// Server serves the API.
type Server struct {
	// Services lists those that have opted in. No other can be reached.
	Services func() []catalog.Service
	// Page returns the operator's loading page, or nil for ours.
	Page func() *web.Template

	mu sync.Mutex
	// yielded holds the services that have given way, with the ends of their sessions.
	yielded map[*watcher.Service]time.Time
}

// Handler serves the listener.
func (s *Server) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "OK") })
	mux.HandleFunc("GET /api/strategies/blocking", s.strategy(s.blocking))
	mux.HandleFunc("GET /api/strategies/dynamic", s.strategy(s.dynamic))
	mux.HandleFunc("GET /api/strategies/poke", s.strategy(s.poke))
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		problem{Status: http.StatusNotFound, Detail: "there is no such route; GET blocking, dynamic or poke under /api/strategies/"}.send(w)
	})
	return mux
}

func (s *Server) strategy(serve func(context.Context, http.ResponseWriter, *call)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		notReady.set(w.Header())
		c, bad := parseCall(r.URL.Query(), s.Services())
		if bad != nil {
			bad.send(w)
			return
		}
		serve(watcher.For(r.Context(), caller), w, c)
	}
}

func (s *Server) blocking(ctx context.Context, w http.ResponseWriter, c *call) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	switch session := s.book(ctx, c); {
	case session.Status == ready:
		session.send(w)
	case session.failed != nil && !errors.Is(session.failed, watcher.ErrTimeout):
		problem{Status: http.StatusInternalServerError, Detail: "a service could not be started; dormouse's log says why"}.send(w)
	default:
		problem{Status: http.StatusGatewayTimeout, Detail: fmt.Sprintf("the session was not ready within %s", c.timeout)}.send(w)
	}
}

func (s *Server) poke(ctx context.Context, w http.ResponseWriter, c *call) {
	s.book(ended(ctx), c).send(w)
}

func (s *Server) dynamic(ctx context.Context, w http.ResponseWriter, c *call) {
	session := s.book(ended(ctx), c)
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
	session.Status.set(w.Header())
	s.Page().Serve(w, page)
}

// ended returns a context with which a booking waits for nothing.
func ended(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	cancel()
	return ctx
}

// book waits for the call's services side by side, until ctx ends or one fails.
func (s *Server) book(ctx context.Context, c *call) session {
	s.makeWay(ctx, c)
	errs := make([]error, len(c.services))
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var booking sync.WaitGroup
	for i, service := range c.services {
		booking.Go(func() {
			if errs[i] = s.bookOne(ctx, service, c.length); errs[i] != nil {
				giveUp()
			}
		})
	}
	booking.Wait()
	return newSession(c.services, errs)
}

func (s *Server) bookOne(ctx context.Context, service catalog.Service, length time.Duration) error {
	if err := s.awaitWay(ctx, service, length); err != nil {
		return err
	}
	settings, patience := service.Sablier, ctx
	if ctx.Err() != nil && service.Watched.Status().State == watcher.Ready {
		var cancel context.CancelFunc
		patience, cancel = context.WithTimeout(context.WithoutCancel(ctx), firstProbe)
		defer cancel()
	}
	if err := service.Watched.Book(patience, settings.Condition(), length); err != nil || settings.ReadyOnStart {
		return err
	}
	var healthySince time.Time
	if service.BehindTraefik {
		// Traefik has no route to a container until Docker itself calls it healthy.
		var err error
		if healthySince, err = service.Watched.AwaitEngineHealth(patience, length); err != nil {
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
	_ = service.Watched.Book(ctx, settings.Condition(), left+length) // it was ready a moment ago
	return syncx.Sleep(ctx, left)
}

// problem is an error as RFC 9457 has it.
type problem struct {
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
}

func (p problem) send(w http.ResponseWriter) {
	p.Type, p.Title = "about:blank", http.StatusText(p.Status)
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p) // fails only if the client has left
}
