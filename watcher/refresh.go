package watcher

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// refreshRetryDelay is the time after which a failed refresh is repeated, since the event that caused it will not come again.
const refreshRetryDelay = 5 * time.Second

// refreshState tracks a service's refreshes. A refresh inspects the container, and applies what has changed.
type refreshState struct {
	// requested is set from a request for a refresh until the next inspection begins.
	requested bool
	// running is set while a goroutine does the refreshes.
	running    bool
	retryTimer *time.Timer
	// strayPause is set while a pause that dormouse asked for, and then lost track of, may have to be undone.
	strayPause bool
}

// Look has the service inspect its container in the background, and follow any
// change. Call it on any hint that the container has changed.
func (s *Service) Look() { s.withLock(s.requestRefreshLocked) }

// requestRefreshLocked has the container inspected in the background, and any change applied. Requests that arrive during such a
// refresh cause one more. A refresh that fails is repeated after refreshRetryDelay, unless the container or the service is gone.
func (s *Service) requestRefreshLocked() {
	s.refresh.requested = true
	if s.refresh.running {
		return
	}
	s.refresh.running = true
	s.watcher.background.Go(func() {
		err := s.engine.withLock(s.watcher.background.Context(), s.refreshContainer)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.refresh.running = false
		if s.refresh.retryTimer != nil {
			s.refresh.retryTimer.Stop()
		}
		if s.refresh.requested {
			s.requestRefreshLocked()
		} else if err != nil && !errors.Is(err, provider.ErrNotFound) && !s.removed {
			s.refresh.retryTimer = time.AfterFunc(refreshRetryDelay, s.Look)
		}
	})
}

// refreshContainer inspects the container, resumes it if dormouse left it paused by mistake, and applies the result. It records
// for verifyTarget which event stream was open, or none if the inspection fails. The caller holds the engine lock.
func (s *Service) refreshContainer() error {
	s.withLock(func() { s.refresh.requested = false })
	stream := s.engine.eventStream()
	container, err := s.engine.inspect()
	if err != nil {
		s.engine.inspectedOnStream.Store(0)
		return err
	}
	err = s.undoStrayPause(&container)
	s.withLock(func() { s.applyOutsideChangeLocked(container) })
	s.engine.inspectedOnStream.Store(stream)
	return err
}

// lastSeenContainer returns the container as the engine last reported it.
func (s *Service) lastSeenContainer() provider.Container {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.container
}

// applyOutsideChangeLocked stores an inspected container, and follows what somebody else did to it. It ends the run of a
// container that has stopped, restarted or been paused, and begins a run for one that has been started or resumed. It only
// stores the container if the service has been removed, is Stopping, or has a wake that has yet to start it.
func (s *Service) applyOutsideChangeLocked(container provider.Container) {
	before := s.container
	s.storeContainerLocked(container)
	if s.removed || s.state == Stopping || s.run != nil && !s.run.started {
		return // a sleep or wake under way sets the next state itself
	}
	running := container.State == provider.Running
	if running && before.State == provider.Running && container.Continues(&before) {
		return
	}
	if s.run != nil {
		s.endInterruptedRunLocked()
	}
	if running {
		s.deps.inherited = nil
		s.emitLocked(Event{Type: EventFoundAwake, Message: "found running"})
		s.adoptLocked()
	}
	s.idle.stopTimerLocked() // the container may have been paused or stopped
	s.reconcileLocked()
}

// storeContainerLocked stores the container as the engine has reported it. It forgets the depth of sleep unless the
// container is paused, and the probed addresses if it has stopped, restarted or changed its networks or ports. If the run
// goes on, it brings the run's checks in line with the container's addresses and replicas, which may fail the run.
func (s *Service) storeContainerLocked(container provider.Container) {
	before := s.container
	s.container = container
	s.membership.mayBeRunning = false
	s.recordEngineHealthLocked()
	if before.State == provider.Paused && container.State != provider.Paused {
		s.refresh.strayPause = false
	}
	if container.State != provider.Paused {
		s.sleep.depth = 0
		s.sleep.cancelStepLocked()
	}
	moved := !reflect.DeepEqual(container.Networks, before.Networks) || !reflect.DeepEqual(container.Published, before.Published)
	sameRun := container.State != provider.Stopped && container.Continues(&before)
	if moved || !sameRun {
		clear(s.probes.addresses)
	}
	r := s.run
	if r == nil || !r.started || !sameRun {
		return
	}
	for _, c := range maps.Clone(r.checks) {
		switch {
		case s.run != r: // an earlier check has failed the run
		case moved && c.route != nil:
			s.dropCheckLocked(c)
			s.ensureCheckLocked(c.readyCondition)
		default:
			s.syncReplicasLocked(c)
		}
	}
}

// adoptLocked begins a run for a container that is already running, and checks that it is ready.
// If that takes its awake group over the limit, idle members are evicted.
func (s *Service) adoptLocked() {
	s.beginRunLocked(&run{
		began: time.Now(), timeout: s.spec.Sleep.WakeTimeout, wokenBy: cmp.Or(s.spec.StartedBy, "something other than dormouse"),
		adopted: true, started: true, dependenciesReady: len(s.spec.Dependencies) == 0,
	})
	s.enforceGroupLimitLocked()
	// The idle clock starts only when one of these checks passes, so that an app is not stopped while it boots.
	for _, route := range s.spec.Routes {
		s.ensureCheckLocked(readyCondition{route: route})
	}
	switch {
	case len(s.spec.Routes) > 0:
	case s.container.Healthcheck != nil && s.spec.Sleep.IdleTimeout > 0:
		s.ensureCheckLocked(readyCondition{condition: config.Healthy})
	default:
		s.ensureCheckLocked(readyCondition{condition: config.Started})
	}
}

// endInterruptedRunLocked ends a run whose container has exited, restarted or been paused. An exit or restart during a
// wake fails the wake, except that a clean exit of a job is a success. Unless the wake fails, the service is Napping.
// Any other exit or restart counts as a crash, and a pause or such an exit emits [EventFoundAsleep].
func (s *Service) endInterruptedRunLocked() {
	c := s.container
	job := s.run.checks[readyCondition{condition: config.Completed}] != nil
	awaited := job || s.state == Starting && (!s.run.adopted || s.leases.waiting > 0)
	switch {
	case c.State == provider.Paused:
		s.emitLocked(Event{Type: EventFoundAsleep, Message: "found paused"})
	case job && c.State == provider.Stopped && c.ExitCode == 0:
		s.deps.completed = true
		s.recordWakeSuccessLocked()
	case awaited && c.State == provider.Stopped:
		s.failRunLocked(&ExitError{Code: c.ExitCode})
		return
	case awaited:
		s.failRunLocked(errors.New("restarted while starting; see its log"))
		return
	case c.State == provider.Stopped:
		s.history.crashes++
		s.emitLocked(Event{Type: EventFoundAsleep, Message: fmt.Sprintf("found stopped, with exit code %d", c.ExitCode)})
	default: // it was restarted before an inspection found it stopped
		s.history.crashes++
	}
	s.endRunLocked()
	s.setStateLocked(Napping)
}
