// Package watcher puts services to sleep and wakes them.
//
// Everything that needs a service takes a [Lease] on it. Taking a lease wakes the
// service if need be, and returns an address that accepts requests. A service
// sleeps only when it has no leases and its idle timeout has passed:
//
//	napping ─lease─▶ starting ─ready─▶ ready ─idle─▶ stopping ─▶ napping
//	                    └─▶ error ─next lease, with back-off─▶ starting
//
// One lock per service guards both granting a lease and deciding to sleep, so a
// service is never stopped while a client uses it. A method whose name ends in
// Locked needs that lock, also if its receiver is only a part of the service.
//
// Locks are taken in this order: an awake group's eviction lock, a service's
// engine lock or its CPU monitor's lock, the service's lock, the locks of its
// dependencies, and the watcher's lock. The engine lock and the CPU monitor's lock
// are held during calls to the engine, and the eviction lock while other services
// go to sleep. The other locks are never held across I/O.
package watcher

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
	"dormouse/watcher/internal/probe"
)

// The errors with which a lease, or a request to sleep, can fail.
var (
	ErrTimeout     = errors.New("timed out")
	ErrQueueFull   = errors.New("too many clients are waiting; raise max_held")
	ErrAsleep      = errors.New("the service is asleep")
	ErrGone        = errors.New("the service is gone")
	ErrBusy        = errors.New("the service is in use")
	ErrUnavailable = provider.ErrUnavailable
)

// ExitError reports that a container exited while it was starting.
type ExitError struct {
	Code int
}

func (e *ExitError) Error() string {
	return fmt.Sprintf("exited with code %d while starting; see its log", e.Code)
}

// BackoffError refuses a lease because the last wakes failed, and the next attempt is not yet due.
type BackoffError struct {
	RetryAfter time.Duration
	Cause      error
}

func (e *BackoffError) Error() string {
	return fmt.Sprintf("%v (the next attempt is due in %s)", e.Cause, e.RetryAfter.Round(time.Second))
}

func (e *BackoffError) Unwrap() error { return e.Cause }

// Watcher owns a set of services, and every goroutine that works for them.
type Watcher struct {
	notify     func(Event)
	background *syncx.Group
	// Tests replace tryProbe to keep sockets off their fake clock, and sleepSteps to add a step.
	tryProbe   func(*probe.Probe, context.Context) error
	sleepSteps func(config.Sleep) []sleepStep

	mu       sync.Mutex
	services map[*Service]struct{}
	groups   map[string]*awakeGroup
}

// New returns a watcher without services. It calls notify for each event, in
// order for any one service. notify must neither block nor call the watcher.
func New(notify func(Event)) *Watcher {
	return &Watcher{
		notify: notify, background: syncx.NewGroup(context.Background()),
		tryProbe: (*probe.Probe).Try, sleepSteps: sleepSteps,
		services: map[*Service]struct{}{}, groups: map[string]*awakeGroup{},
	}
}

// Add begins to watch a container, and returns its service. It neither starts nor stops the container. If that
// is running, a run begins: the app is probed, and idle members of its awake group may be evicted.
func (w *Watcher) Add(runtime provider.Runtime, container provider.Container, spec Spec) *Service {
	s := &Service{
		watcher: w,
		engine:  engineClient{runtime: runtime, ctx: w.background.Context(), lock: syncx.NewSemaphore(1)},
		state:   Napping,
		since:   time.Now(),
		changed: make(chan struct{}),
		leases:  leaseTable{dependents: map[*Service]string{}},
		probes:  probeCache{addresses: map[replicaKey]provider.Address{}, hosts: map[string]string{}},
	}
	s.SetID(container.ID)
	s.engine.inspectedOnStream.Store(s.engine.eventStream())

	s.mu.Lock()
	defer s.mu.Unlock()
	w.mu.Lock()
	w.services[s] = struct{}{}
	w.mu.Unlock()
	s.setSpecLocked(spec, &container)
	s.joinGroupLocked(spec.Sleep.Group)
	s.applyOutsideChangeLocked(container)
	return s
}

// Close removes all services, which fails the leases that are waiting, and returns
// when all background work has ended. It changes no container's state.
func (w *Watcher) Close() {
	w.background.Cancel()
	w.mu.Lock()
	services := maps.Clone(w.services)
	w.mu.Unlock()
	for s := range services {
		s.Remove()
	}
	w.background.Close()
}
