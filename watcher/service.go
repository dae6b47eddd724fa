package watcher

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

// State is where a service is in its life.
type State string

// The states.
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
	// Dependencies must not lead back to the service.
	Dependencies []Dependency
	// Signal, if set, tells of activity that takes no lease. One that replaces another applies from the next wake.
	Signal Signal
	// StartedBy, if set, is what woke a container that is found running.
	StartedBy string
	// Obstacle, if set, is why the service cannot be started. One that is
	// running is served, and not put to sleep.
	Obstacle error
	// Probe, if set, is what HTTP probes send in place of a route's alias.
	Probe *ProbeRequest
}

// Service is one container that can sleep.
type Service struct {
	watcher *Watcher
	runtime provider.Runtime
	id      atomic.Pointer[string]
	// engine is a lock, held from a call to the engine until its result is
	// applied, so that an old answer never overwrites a newer one.
	engine syncx.Semaphore
	// seenUnder is the event stream that has been open since we last looked, or 0.
	seenUnder atomic.Uint64

	// mu guards the rest. It may be held while taking a dependency's.
	mu        sync.Mutex
	spec      Spec
	container provider.Container // as last seen
	state     State
	since     time.Time
	run       *run          // nil unless starting or ready
	changed   chan struct{} // closed at the next change; nil while nobody waits
	gone      bool
	// mayBeRunning is set after a failed wake that the engine may have carried out all
	// the same. The service keeps its place in its awake group until the engine has been asked.
	mayBeRunning bool
	// pausedForSafety is set if the container is paused where its settings ask for a stop. The first such pause is reported.
	pausedForSafety, pauseReported bool
	// healthySince is when the engine was first seen to call the container healthy. It is zero while it does not.
	healthySince time.Time
	// healthPolled is when the engine was last asked on behalf of those who wait for that.
	healthPolled time.Time
	// wanted is what a client asked for during the stop under way.
	wanted *demand

	leases     int // granted, waiting, and held by dependents
	waiting    int
	guests     guestbook
	dependents map[*Service]string // with their names
	// quiet counts the leases that keep nothing awake, and lingering is set while a sleep waits for them.
	quiet     int
	lingering bool
	booking   booking
	// lastSignal is what lastUse is the time of, if that was no lease.
	lastUse    time.Time
	lastSignal string
	timer      *time.Timer
	// risenFor is the end of the awake hours that it was last woken for.
	risenFor time.Time
	group    *group
	// pressedBy is set while its group wants its place, and says why.
	pressedBy string
	// memory is what it held when it was last weighed.
	memory int64
	// sleepErr is why the last attempt to sleep failed, and sleepRetry holds off the next.
	sleepErr   error
	sleepRetry time.Time

	holding   []Dependency // those that we have a lease on
	loan      *loan        // set while it is awake only for its dependents
	completed bool         // it has run to a clean exit for those who hold it

	// proven remembers across a pause which addresses have answered.
	proven map[goal]provider.Address
	// answeredHosts has, by alias, the host of a client for which a probe last got an answer.
	answeredHosts map[string]string

	// postponed is the sum of that of all its runs.
	postponed time.Duration

	failure  error
	failures int // in a row
	retryAt  time.Time

	// frozen is set while a pause that we asked for, and have lost track of, may have to be undone.
	frozen bool

	looking, stale bool
	// lookAgain follows a look that has failed.
	lookAgain *time.Timer
	history   history
}

// Configure replaces the service's spec. When the dependencies of several
// services change, configure each after those it depends on.
func (s *Service) Configure(spec Spec) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.disarm()
	before := s.spec
	s.setSpecLocked(spec, &s.container)
	s.join(spec.Sleep.Group)
	s.restartIdleClockLocked(before)
	if s.run != nil {
		s.listen(s.run)
		s.followRoutesLocked()
	}
	if s.holding != nil && !slices.Equal(s.holding, spec.Dependencies) {
		s.hold(spec.Dependencies)
	}
	s.settle()
}

// setSpecLocked stores the spec, without the settings that would destroy the container.
func (s *Service) setSpecLocked(spec Spec, container *provider.Container) {
	wouldStop := spec.Sleep.Method() != config.Pause || spec.Sleep.StopAfter > 0
	s.pausedForSafety = container.AutoRemove && wouldStop
	spec.Sleep = container.SafeSleep(spec.Sleep)
	s.spec = spec
}

// SetID follows a container that goes on under another id, as a process does when it is renamed.
func (s *Service) SetID(id string) { s.id.Store(&id) }

func (s *Service) containerID() string { return *s.id.Load() }

// Remove stops watching the service, and fails its waiters with [ErrGone].
func (s *Service) Remove() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.gone = true
	s.endRun()
	s.disarm()
	s.join("")
	s.settle()
	s.broadcast()
	s.watcher.forget(s)
}

// enter moves to another state.
func (s *Service) enter(state State) {
	now := time.Now()
	if s.state == Napping {
		s.history.asleep += now.Sub(s.since)
	}
	s.state, s.since = state, now
	s.disarm()
	s.settle()
	s.broadcast()
}

// settle brings the timer and the hold on dependencies in line with the state.
func (s *Service) settle() {
	if s.leases == 0 {
		s.completed = false
	}
	// The last clients of a service that has been removed still need its dependencies.
	inUse := s.leases > 0 || !s.gone && (s.run != nil || s.state == Stopping || s.container.State == provider.Running)
	if inUse && s.holding == nil && len(s.spec.Dependencies) > 0 {
		s.hold(s.spec.Dependencies)
	} else if !inUse && s.holding != nil {
		s.hold(nil)
	}
	if s.group != nil {
		s.group.stir()
	}
	s.arm()
}

// nextChange returns a channel that is closed when anything changes.
func (s *Service) nextChange() <-chan struct{} {
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

func (s *Service) broadcast() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// wait gives up the lock until the next change, or until ctx ends.
func (s *Service) wait(ctx context.Context) error {
	changed := s.nextChange()
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// locked runs f under the lock.
func (s *Service) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}
