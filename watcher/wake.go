package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

// maxStartRetries bounds how often a wake tries again after it has found the
// container in another state than it expected.
const maxStartRetries = 3

// stopPolls is how many times, within its timeout, a wake checks whether it is waiting for another service to stop.
const stopPolls = 64

// beginWakeLocked begins a run for req, and wakes the container in the background. It fails if the service has a
// [Spec.Obstacle] and is not running, or if more than maxHeldBackoff is left of the back-off after failed wakes.
// A service that is started or resumed for a dependent inherits that dependent's settings.
func (s *Service) beginWakeLocked(req leaseRequest) error {
	if s.spec.Obstacle != nil && s.container.State != provider.Running {
		return s.spec.Obstacle
	}
	backoff := max(0, time.Until(s.failures.retryAt))
	if backoff > maxHeldBackoff {
		return &BackoffError{RetryAfter: backoff, Cause: s.failures.last}
	}
	if s.container.State != provider.Running {
		s.deps.inherited = req.dependent
	}
	r := &run{began: time.Now().Add(backoff), timeout: s.wakeTimeoutLocked(req.dependent), wakingDependencies: true, wokenBy: req.visitor.String()}
	s.beginRunLocked(r)
	s.watcher.background.Go(func() {
		if err := s.wakeContainer(r); err != nil {
			s.failRunIfCurrent(r, err)
		}
	})
	return nil
}

// wakeContainer waits for the back-off, the service's dependencies and a place in its awake group,
// and then starts or resumes the container. The run's checks then wait for the app to be ready.
func (s *Service) wakeContainer(r *run) error {
	backoff := time.Until(r.began)
	ctx, cancel := s.withWakeTimeout(r)
	defer cancel()
	if err := syncx.Sleep(r.ctx, backoff); err != nil { // not ctx, since the steps below explain a timeout better
		return err
	}
	if err := s.wakeDependencies(ctx, r); err != nil {
		return err
	}
	if err := s.awaitPlaceInGroup(ctx, r); err != nil {
		return err
	}
	err := s.engine.withLock(ctx, func() error {
		container, err := s.startOrResume(ctx)
		if err == nil {
			s.withLock(func() { s.finishStartLocked(r, container) })
		}
		return err
	})
	if err != nil && ctx.Err() != nil {
		return fmt.Errorf("%w after %s: the engine has not started the container; look at the engine, or raise wake_timeout", ErrTimeout, r.timeout)
	}
	return err
}

// startOrResume emits [EventStarting], starts the container if it is stopped or resumes it if it is paused, and returns it as it
// is afterwards, when it may already have exited. It keeps trying an unavailable engine for engineRetryTimeout, and tries up to
// maxStartRetries more times if something else changes the container's state. The caller holds the engine lock.
func (s *Service) startOrResume(ctx context.Context) (c provider.Container, err error) {
	s.withLock(func() {
		c = s.container
		if c.State == provider.Paused {
			s.emitWakeStepLocked(EventStarting, "resuming %s", s.spec.Name)
		} else {
			s.emitWakeStepLocked(EventStarting, "starting %s", s.spec.Name)
		}
	})
	retryUntil := time.Now().Add(engineRetryTimeout)
	for retries := 0; ; retries++ {
		before := c
		var callErr error
		switch before.State {
		case provider.Paused:
			if callErr = s.engine.runtime.Resume(ctx, s.engine.containerID()); callErr == nil {
				c.State = provider.Running // nothing else changes during a pause
				return c, nil
			}
		case provider.Stopped:
			callErr = s.engine.runtime.Start(ctx, s.engine.containerID())
		case provider.Running:
		}

		if c, err = s.engine.inspectWithRetry(ctx, retryUntil); err != nil {
			return c, err
		}
		started := before.State == provider.Stopped && (callErr == nil || c.Started.After(before.Started))
		// A busy Docker may process a pause's event after the resume that ended the pause.
		// For a moment it then reports the container as paused, and cannot resume it.
		stillPaused := before.State == provider.Paused && c.State == provider.Paused
		switch {
		case c.State == provider.Running, c.State == provider.Stopped && started:
			return c, nil
		case (stillPaused || errors.Is(callErr, provider.ErrUnavailable)) && time.Now().Before(retryUntil):
			if err := syncx.Sleep(ctx, engineRetryDelay); err != nil {
				return c, err
			}
		case callErr != nil && c.State == before.State:
			return c, fmt.Errorf("the engine could not start it: %w", callErr)
		case retries >= maxStartRetries:
			return c, errors.New("something else keeps stopping or pausing it")
		}
	}
}

// finishStartLocked stores a container that a wake has started or resumed. If r is still the current run, it emits the
// wake's next steps and starts the run's checks, and ends the run if the container has already exited.
func (s *Service) finishStartLocked(r *run, container provider.Container) {
	s.storeContainerLocked(container)
	if s.run != r {
		return
	}
	r.started, r.dependenciesReady = true, true
	s.emitWakeStepLocked(EventContainerWoke, "%s is running", s.spec.Name)
	s.emitWakeStepLocked(EventWaitingReady, "waiting for %s to answer", s.spec.Name)
	for _, c := range r.checks {
		s.startCheckLocked(c)
	}
	if container.State != provider.Running {
		s.endInterruptedRunLocked()
	}
}

// wakeTimeoutLocked returns the service's wake timeout, or that of the given dependent if it is longer. dependent may be nil.
func (s *Service) wakeTimeoutLocked(dependent *config.Sleep) time.Duration {
	if dependent != nil {
		return max(s.spec.Sleep.WakeTimeout, dependent.WakeTimeout)
	}
	return s.spec.Sleep.WakeTimeout
}

// withWakeTimeout returns a context that ends with the run, or when its wake has timed out. The time that the wake waits for the stop
// of a dependency, or of a member of its awake group, does not count, up to that stop's own time limit: r.began moves on by it.
func (s *Service) withWakeTimeout(r *run) (context.Context, context.CancelFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	deadline := r.began.Add(r.timeout)
	if s.membership.group == nil && len(s.spec.Dependencies) == 0 {
		return context.WithDeadline(r.ctx, deadline)
	}
	ctx, cancel := context.WithCancelCause(r.ctx)
	s.watcher.background.Go(func() {
		defer cancel(context.DeadlineExceeded)
		var postponed time.Duration
		for time.Now().Before(deadline) {
			interval := min(max(r.timeout/stopPolls, time.Millisecond), time.Until(deadline))
			limit := s.longestBlockingStop()
			if syncx.Sleep(ctx, interval) != nil {
				return
			}
			limit = max(limit, s.longestBlockingStop()) // a stop may have begun or ended during the interval
			s.withLock(func() {
				if postponed < limit {
					deadline, r.began = deadline.Add(interval), r.began.Add(interval)
					postponed += interval
					s.history.postponed += interval
				}
			})
		}
	})
	return ctx, func() { cancel(nil) }
}

// longestBlockingStop returns the longest time limit among the stops of other services
// that this service's wake is waiting for, or 0 if it is waiting for no stop.
func (s *Service) longestBlockingStop() (limit time.Duration) {
	s.mu.Lock()
	dependencies, g := s.spec.Dependencies, s.membership.group
	queued := g != nil && s.run != nil && s.run.isQueuedLocked()
	s.mu.Unlock()
	for _, d := range dependencies {
		limit = max(limit, d.Service.stopTimeLimit(), d.Service.longestBlockingStop())
	}
	if queued {
		for _, member := range s.watcher.membersOf(g) {
			for _, other := range member.selfAndDependents() { // a member's dependents have to sleep before it can
				limit = max(limit, other.stopTimeLimit())
			}
		}
	}
	return limit
}

// stopTimeLimit returns the longest that the service's stop may take, or 0 if the service is not stopping.
func (s *Service) stopTimeLimit() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state != Stopping {
		return 0
	}
	return s.spec.Sleep.StopTimeout + engineTimeout
}
