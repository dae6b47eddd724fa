package sablier

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"dormouse/internal/catalog"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

// wayPoll is how often a blocked call looks whether the group that its service gives way to sleeps.
const wayPoll = 100 * time.Millisecond

var errGivingWay = errors.New("the service gives way to a group that is awake")

// givesWayTo reports whether s has an anti-affinity to a group of any of others that counts.
func givesWayTo(s catalog.Service, others []catalog.Service, counts func(catalog.Service) bool) bool {
	return len(s.Sablier.GivesWayTo) > 0 && slices.ContainsFunc(others, func(other catalog.Service) bool {
		return other.Watched != s.Watched && slices.ContainsFunc(s.Sablier.GivesWayTo, other.Sablier.InGroup) && counts(other)
	})
}

func isAwake(s catalog.Service) bool {
	state := s.Watched.Status().State
	return state != watcher.Napping && state != watcher.Failed
}

// makeWay puts to sleep what gives way to a call's services, before they wake.
func (s *Server) makeWay(ctx context.Context, c *call) {
	all := s.Services()
	unhindered := func(wanted catalog.Service) bool { return !givesWayTo(wanted, all, isAwake) }
	var yielding sync.WaitGroup
	for _, service := range all {
		if givesWayTo(service, c.services, unhindered) {
			yielding.Go(func() { s.yield(ctx, service) })
		}
	}
	yielding.Wait()
}

func (s *Server) yield(ctx context.Context, service catalog.Service) {
	s.remember(service, service.Watched.Status().BookedUntil)
	_ = service.Watched.Sleep(ctx) // one that has clients of ours is not cut off
}

func (s *Server) remember(service catalog.Service, until time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.yielded == nil {
		s.yielded = map[*watcher.Service]time.Time{}
	}
	maps.DeleteFunc(s.yielded, func(_ *watcher.Service, end time.Time) bool { return time.Until(end) <= 0 })
	if until.After(s.yielded[service.Watched]) {
		s.yielded[service.Watched] = until
	}
}

// awaitWay waits while the service has to give way.
func (s *Server) awaitWay(ctx context.Context, service catalog.Service, length time.Duration) error {
	for givesWayTo(service, s.Services(), isAwake) {
		s.remember(service, time.Now().Add(length))
		if syncx.Sleep(ctx, wayPoll) != nil {
			return errGivingWay
		}
	}
	return nil
}

// Observe applies anti-affinities to wakes and sleeps that no call has caused.
// A service that gave way is woken again for what is left of its session.
func (s *Server) Observe(e watcher.Event) {
	if !slices.Contains([]watcher.EventType{
		watcher.EventStarting, watcher.EventReady, watcher.EventError, watcher.EventNapping, watcher.EventFoundAwake, watcher.EventFoundAsleep,
	}, e.Type) {
		return
	}
	all := s.Services()
	now := ended(watcher.For(context.Background(), caller))
	for _, service := range all {
		switch {
		case len(service.Sablier.GivesWayTo) == 0:
		case givesWayTo(service, all, isAwake):
			s.yield(now, service)
		// Only on news of the group itself: while a call makes way, that has yet to wake.
		case givesWayTo(service, all, func(other catalog.Service) bool { return other.Name == e.Service }):
			s.mu.Lock()
			left := time.Until(s.yielded[service.Watched])
			delete(s.yielded, service.Watched)
			s.mu.Unlock()
			if left > 0 {
				_ = service.Watched.Book(now, service.Sablier.Condition(), left) // a failure is an event
			}
		}
	}
}
