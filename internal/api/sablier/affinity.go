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

// affinityPollInterval is how often a blocked call checks whether the group that
// its service has an anti-affinity to is asleep.
const affinityPollInterval = 100 * time.Millisecond

var errAntiAffinity = errors.New("the service gives way to a group that is awake")

// conflictsWith reports whether s has an anti-affinity to the group of any service in others for
// which match is true. Such a service has to sleep while that group is awake.
func conflictsWith(s catalog.Service, others []catalog.Service, match func(catalog.Service) bool) bool {
	return len(s.Sablier.GivesWayTo) > 0 && slices.ContainsFunc(others, func(other catalog.Service) bool {
		return other.Watched != s.Watched && slices.ContainsFunc(s.Sablier.GivesWayTo, other.Sablier.InGroup) && match(other)
	})
}

// isAwake reports whether a service is neither asleep nor failed. A service that
// is starting or stopping counts as awake.
func isAwake(s catalog.Service) bool {
	state := s.Watched.Status().State
	return state != watcher.Napping && state != watcher.Failed
}

// sleepConflicting suspends the services that have an anti-affinity to any of the call's services, and waits for
// them until ctx ends. It disregards a service of the call that is itself kept asleep by an anti-affinity.
func (s *Server) sleepConflicting(ctx context.Context, c *call) {
	all := s.Services()
	canWake := func(wanted catalog.Service) bool { return !conflictsWith(wanted, all, isAwake) }
	var suspending sync.WaitGroup
	for _, service := range all {
		if conflictsWith(service, c.services, canWake) {
			suspending.Go(func() { s.suspend(ctx, service) })
		}
	}
	suspending.Wait()
}

// suspend saves the end of a service's session, so that Observe can resume it, and puts the service to sleep for
// an anti-affinity. A service that is in use or is being started stays awake, and that is not reported.
func (s *Server) suspend(ctx context.Context, service catalog.Service) {
	s.recordSessionEnd(service, service.Watched.Status().BookedUntil)
	_ = service.Watched.Sleep(ctx) // this is refused while the service has clients through our own proxy
}

// recordSessionEnd records when a suspended service's session ends, unless a later
// end is recorded. It also forgets the sessions that have ended.
func (s *Server) recordSessionEnd(service catalog.Service, until time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.suspended == nil {
		s.suspended = map[*watcher.Service]time.Time{}
	}
	maps.DeleteFunc(s.suspended, func(_ *watcher.Service, end time.Time) bool { return time.Until(end) <= 0 })
	if until.After(s.suspended[service.Watched]) {
		s.suspended[service.Watched] = until
	}
}

// awaitNoConflict waits while a group that the service has an anti-affinity to is awake, and meanwhile saves a
// session of the given length for it. If ctx ends first, it returns errAntiAffinity.
func (s *Server) awaitNoConflict(ctx context.Context, service catalog.Service, length time.Duration) error {
	for conflictsWith(service, s.Services(), isAwake) {
		s.recordSessionEnd(service, time.Now().Add(length))
		if syncx.Sleep(ctx, affinityPollInterval) != nil {
			return errAntiAffinity
		}
	}
	return nil
}

// Observe applies the anti-affinities after a wake or a sleep that no call has caused. It suspends the services that
// conflict with an awake group, and wakes a suspended service for the rest of its session when that group sleeps.
func (s *Server) Observe(e watcher.Event) {
	if !slices.Contains([]watcher.EventType{
		watcher.EventStarting, watcher.EventReady, watcher.EventError, watcher.EventNapping, watcher.EventFoundAwake, watcher.EventFoundAsleep,
	}, e.Type) {
		return
	}
	all := s.Services()
	ctx := noWait(watcher.For(context.Background(), leaseReason))
	for _, service := range all {
		switch {
		case len(service.Sablier.GivesWayTo) == 0:
		case conflictsWith(service, all, isAwake):
			s.suspend(ctx, service)
		// Only an event of the group itself resumes the service: during sleepConflicting the group is asleep, but about to wake.
		case conflictsWith(service, all, func(other catalog.Service) bool { return other.Name == e.Service }):
			s.mu.Lock()
			left := time.Until(s.suspended[service.Watched])
			delete(s.suspended, service.Watched)
			s.mu.Unlock()
			if left > 0 {
				_ = service.Watched.Book(ctx, service.Sablier.Condition(), left) // the watcher reports a failure as an event
			}
		}
	}
}
