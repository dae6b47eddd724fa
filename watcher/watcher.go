// Package watcher puts services to sleep and wakes them.
//
// Everything that needs a service takes a [Lease] on it. Taking one wakes the
// service if need be, and returns an address that answers. A service sleeps
// only when no lease is out and its idle timeout has passed:
//
//	napping ─lease─▶ starting ─ready─▶ ready ─idle─▶ stopping ─▶ napping
//	                    └─▶ error ─next lease, with back-off─▶ starting
//
// One lock per service guards both admitting a lease and deciding to sleep, so
// the two cannot cross.
package watcher

import (
	"context"
	"maps"
	"sync"
	"time"

	"dormouse/internal/syncx"
	"dormouse/provider"
	"dormouse/watcher/internal/probe"
)

// Watcher owns a set of services, and every goroutine that works for them.
type Watcher struct {
	notify func(Event)
	// try runs a probe. Tests replace it, to keep sockets off their fake clock.
	try    func(*probe.Probe, context.Context) error
	ctx    context.Context
	cancel context.CancelFunc

	mu       sync.Mutex // taken after a service's lock, never before
	services map[*Service]struct{}
	groups   map[string]*group
	working  sync.WaitGroup
}

// New returns a watcher without services. It calls notify for each event, in
// order for any one service; notify must neither block nor call back.
func New(notify func(Event)) *Watcher {
	ctx, cancel := context.WithCancel(context.Background())
	return &Watcher{notify: notify, try: (*probe.Probe).Try, ctx: ctx, cancel: cancel, services: map[*Service]struct{}{}, groups: map[string]*group{}}
}

// Add begins to watch a container, and leaves it in the state it is in.
func (w *Watcher) Add(runtime provider.Runtime, container provider.Container, spec Spec) *Service {
	s := &Service{
		watcher: w,
		runtime: runtime,
		engine:  syncx.NewSemaphore(1),
		state:   Napping,
		since:   time.Now(),
	}
	s.id.Store(&container.ID)
	s.setSpecLocked(spec, &container) // nobody else has s yet
	s.seenUnder.Store(s.stream())
	w.mu.Lock()
	w.services[s] = struct{}{}
	w.mu.Unlock()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.join(spec.Sleep.Group)
	s.observe(container)
	return s
}

// Close fails all waiters and ends all work. It changes no container's state.
func (w *Watcher) Close() {
	w.mu.Lock()
	w.cancel()
	services := maps.Clone(w.services)
	w.mu.Unlock()
	for s := range services {
		s.Remove()
	}
	w.working.Wait()
}

// spawn runs work in the background, unless the watcher is closing.
func (w *Watcher) spawn(work func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ctx.Err() == nil {
		w.working.Go(work)
	}
}

func (w *Watcher) forget(s *Service) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.services, s)
}
