// Package sablier answers Sablier's API, for the proxies that stay in front.
// Each call books its services with the watcher for the length of a session.
package sablier

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"dormouse/internal/catalog"
	"dormouse/watcher"
	"dormouse/web"
)

const statusHeader = "X-Sablier-Session-Status"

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
		w.Header().Set(statusHeader, notReady)
		c, bad := parseCall(r.URL.Query(), s.Services())
		if bad != nil {
			bad.send(w)
			return
		}
		serve(watcher.For(r.Context(), "a session of Sablier's API"), w, c)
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
	for i, service := range c.services {
		if p := service.Watched.Progress(); !p.Over && p.Expected >= page.Expected {
			page.Expected, page.Elapsed = p.Expected, time.Since(p.Began)
		}
		instance := session.Instances[i].Instance
		if page.Retry = page.Retry || instance.Status == failed; c.showDetails {
			page.Steps = append(page.Steps, instance.Name+": "+instance.Status)
		}
	}
	w.Header().Set(statusHeader, session.Status)
	s.Page().Serve(w, page)
}

// ended returns a context with which a booking waits for nothing.
func ended(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	cancel()
	return ctx
}

// book waits for the call's services side by side, until ctx ends.
func (s *Server) book(ctx context.Context, c *call) session {
	s.makeWay(ctx, c)
	errs := make([]error, len(c.services))
	var booking sync.WaitGroup
	for i, service := range c.services {
		booking.Go(func() { errs[i] = s.bookOne(ctx, service, c.length) })
	}
	booking.Wait()
	return newSession(c.services, errs)
}

func (s *Server) bookOne(ctx context.Context, service catalog.Service, length time.Duration) error {
	if err := s.awaitWay(ctx, service, length); err != nil {
		return err
	}
	if err := service.Watched.Book(ctx, service.Sablier.Condition(), length); err != nil || service.Sablier.ReadyAfter == 0 {
		return err
	}
	if left := time.Until(service.Watched.Status().Since.Add(service.Sablier.ReadyAfter)); left > 0 {
		_ = service.Watched.Book(ctx, service.Sablier.Condition(), left+length) // it was ready a moment ago
		select {
		case <-time.After(left):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// The statuses of an instance. A session has the first two.
const (
	ready    = "ready"
	notReady = "not-ready"
	failed   = "error"
)

type session struct {
	Instances []member `json:"instances"`
	Status    string   `json:"status"`
	failed    error
}

type member struct {
	Instance instance `json:"instance"`
	// Error is null, as Sablier's is for an instance that it knows.
	Error *string `json:"error"`
}

type instance struct {
	Name            string `json:"name"`
	CurrentReplicas int    `json:"currentReplicas"`
	DesiredReplicas int    `json:"desiredReplicas"`
	Status          string `json:"status"`
}

func newSession(services []catalog.Service, errs []error) session {
	s := session{Status: ready}
	for i, err := range errs {
		one := instance{Name: services[i].Name, DesiredReplicas: 1, Status: notReady}
		switch {
		case err == nil:
			one.CurrentReplicas, one.Status = 1, ready
		case !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded):
			one.Status, s.failed = failed, err
		}
		s.Instances = append(s.Instances, member{Instance: one})
	}
	if slices.ContainsFunc(errs, func(err error) bool { return err != nil }) {
		s.Status = notReady
	}
	return s
}

func (s session) send(w http.ResponseWriter) {
	w.Header().Set(statusHeader, s.Status)
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(map[string]session{"session": s}) // fails only if the client has left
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
