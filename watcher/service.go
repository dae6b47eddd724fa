package watcher

import (
	"context"
	"net/http"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// State says whether a service is asleep, awake, or between the two.
type State string

// The states. A Napping service is asleep, and the last wake of a Failed service did not succeed.
const (
	Napping  State = "napping"
	Starting State = "starting"
	Ready    State = "ready"
	Stopping State = "stopping"
	Failed   State = "error"
)

// Spec is what the watcher needs to know about a service.
type Spec struct {
	Name    string
	Sleep   config.Sleep
	Network string
	// Routes are told apart by pointer, and must not change.
	Routes []*config.Route
	// Dependencies must not form a cycle.
	Dependencies []Dependency
	// Signal, if set, reports activity that takes no lease. A Signal that replaces another applies from the next wake.
	Signal Signal
	// StartedBy, if set, is reported as the cause of the wake when the container is found running.
	StartedBy string
	// Obstacle, if set, is why the service cannot be started. If its container is
	// already running, the service gives leases, and is not put to sleep.
	Obstacle error
	// Probe, if set, is what HTTP probes send in place of a route's alias.
	Probe *ProbeRequest
}

// ProbeRequest is what HTTP probes send to a service whose routes are not chosen by their aliases.
type ProbeRequest struct {
	// Host has a * in place of a part that is not known yet. It is empty if any host leads to the service.
	Host string
	// Header is sent before the route's header changes are applied.
	Header http.Header
}

// Service is a container, or a set of replicas, that can sleep.
type Service struct {
	watcher *Watcher
	engine  engineClient

	// mu guards all the fields below it. It may be held while taking a dependency's lock.
	mu        sync.Mutex
	spec      Spec
	container provider.Container // as the engine last reported it
	state     State
	since     time.Time     // when it entered that state
	run       *run          // nil unless the state is Starting or Ready
	changed   chan struct{} // closed and replaced at the next change
	removed   bool

	leases     leaseTable
	timedLease timedLease
	idle       idleClock
	sleep      sleepState
	deps       dependencyState
	membership groupMembership
	probes     probeCache
	failures   wakeFailures
	health     engineHealth
	refresh    refreshState
	history    wakeHistory
}

// SetID changes the container ID that the service gives to the engine. It is for a
// container that continues under another ID, as a process does when it is renamed.
func (s *Service) SetID(id string) { s.engine.id.Store(&id) }

// Remove stops watching the service, ends its run and its targets, takes it out of its awake group, and fails the leases that are
// waiting with [ErrGone]. It does not change the container. Granted leases keep its dependencies awake until they are returned.
func (s *Service) Remove() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.removed = true
	s.endRunLocked()
	s.sleep.cancelStepLocked()
	s.idle.stopTimerLocked()
	s.joinGroupLocked("")
	s.reconcileLocked()
	s.broadcastLocked()

	s.watcher.mu.Lock()
	defer s.watcher.mu.Unlock()
	delete(s.watcher.services, s)
}

// setStateLocked moves the service to another state, adds up its time asleep, and cancels a cancellable sleep step. It
// brings the timer and the leases on dependencies in line with that state, and notifies all who wait for a change.
func (s *Service) setStateLocked(state State) {
	now := time.Now()
	if s.state == Napping {
		s.history.timeAsleep += now.Sub(s.since)
	}
	s.state, s.since = state, now
	s.sleep.cancelStepLocked()
	s.idle.stopTimerLocked()
	s.reconcileLocked()
	s.broadcastLocked()
}

// reconcileLocked follows a change of the service's state or leases. It keeps leases on the dependencies
// only while the service is awake, stopping or leased, notifies its awake group, and starts its timer if
// need be. A job without leases no longer counts as completed.
func (s *Service) reconcileLocked() {
	if s.leases.count == 0 {
		s.deps.completed = false
	}
	// The last clients of a service that has been removed still need its dependencies.
	inUse := s.leases.count > 0 || !s.removed && (s.isAwakeLocked() || s.state == Stopping)
	if inUse && s.deps.leased == nil && len(s.spec.Dependencies) > 0 {
		s.leaseDependenciesLocked(s.spec.Dependencies)
	} else if !inUse && s.deps.leased != nil {
		s.leaseDependenciesLocked(nil)
	}
	if g := s.membership.group; g != nil {
		g.notifyChange()
	}
	s.startTimerLocked()
}

// isAwakeLocked reports whether the service is starting or ready, or has a running container all the same.
func (s *Service) isAwakeLocked() bool {
	return s.run != nil || s.container.State == provider.Running
}

// broadcastLocked notifies all who wait for the service's next change.
func (s *Service) broadcastLocked() {
	close(s.changed)
	s.changed = make(chan struct{})
}

// awaitChangeLocked releases the lock, waits for the service's next change or for timeout,
// which may be nil, and takes the lock again. If ctx ends first, it returns the cause.
func (s *Service) awaitChangeLocked(ctx context.Context, timeout <-chan time.Time) error {
	changed := s.changed
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-changed:
	case <-timeout:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	return nil
}

// withLock runs f while it holds the service's lock.
func (s *Service) withLock(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}
