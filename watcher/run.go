package watcher

import (
	"context"
	"errors"
	"time"

	"dormouse/internal/syncx"
)

const (
	firstBackoff = 250 * time.Millisecond
	maxBackoff   = 30 * time.Second
	// maxHeldBackoff is the longest back-off that a client waits for. During a longer one, clients are refused.
	maxHeldBackoff = 2 * time.Second
)

// run is one period in which a service is awake, from the start of a wake until
// the service sleeps or fails. The service's lock guards it.
type run struct {
	ctx     context.Context
	cancel  context.CancelFunc
	wokenBy string
	// adopted is set if somebody else started the container.
	adopted bool
	// err is why the run failed, for the leases that waited for it.
	err error

	// timeout bounds the wake, and each check that begins after the wake.
	timeout time.Duration
	// began is the time that the wake's timeout counts from. It moves on while the wake waits for other services to stop.
	began time.Time

	// wakingDependencies is set once the dependencies have been asked to wake.
	wakingDependencies, dependenciesReady bool
	// hasPlace is set once the awake group has room for the service. Until then, whyQueued says why it has not.
	hasPlace  bool
	whyQueued string
	// started is set once the container has been started or resumed.
	started bool
	checks  map[readyCondition]*check

	// signals has, by the description of an activity, the function that returns when it last happened.
	signals         map[string]func() time.Time
	checkingSignals bool
	samplingMemory  bool
	memorySampledAt time.Time
}

// wakeFailures describes the wakes that have failed since the last wake that succeeded.
type wakeFailures struct {
	last  error
	count int
	// retryAt is the end of the back-off.
	retryAt time.Time
}

// beginRunLocked makes r the current run, counts it as a wake, starts its activity signals, and moves the service to Starting.
func (s *Service) beginRunLocked(r *run) {
	r.ctx, r.cancel = context.WithCancel(s.watcher.background.Context())
	r.checks = map[readyCondition]*check{}
	r.signals = map[string]func() time.Time{}
	s.startSignalsLocked(r)
	s.run = r
	s.history.wakes++
	s.history.began, s.history.steps = time.Now(), nil
	s.setStateLocked(Starting)
}

// endRunLocked ends the current run, if any, with its checks, targets and quiet leases, and drops the timed
// lease. It forgets the last visitor unless a client still has a lease. The caller sets the next state.
func (s *Service) endRunLocked() {
	if s.run != nil {
		s.run.cancel()
		s.run = nil
	}
	s.timedLease = timedLease{}
	s.leases.clearIfUnusedLocked()
}

// recordWakeSuccessLocked forgets the failed wakes and their back-off. Unless somebody else started the
// container, it also records how long the wake took, and emits EventReady.
func (s *Service) recordWakeSuccessLocked() {
	s.failures = wakeFailures{}
	if !s.run.adopted {
		took := time.Since(s.history.began)
		s.history.durations = append(s.history.durations[max(0, len(s.history.durations)-wakesRemembered+1):], took)
		s.emitLocked(Event{Type: EventReady, Message: "ready", Took: took})
	}
}

// failRunLocked ends the current run with err, which fails the leases that wait for it. It emits the failure, sets the
// back-off, and moves the service to Failed. The failure counts as a crash, and lengthens the next back-off, unless
// the engine was unavailable or the awake group was full. If the engine may have started the container all the same,
// the service keeps its place in its awake group until the container has been inspected.
func (s *Service) failRunLocked(err error) {
	r := s.run
	r.err, s.failures.last = err, err
	// The back-off counts from the start of the attempt, since an attempt that timed out has waited enough.
	s.failures.retryAt = r.began.Add(syncx.Backoff(firstBackoff, maxBackoff, s.failures.count))
	if !errors.Is(err, ErrUnavailable) && !r.isQueuedLocked() { // the app causes neither of these
		s.failures.count++
		s.history.crashes++
	}
	if r.adopted {
		s.emitTroubleLocked("found awake, but never became ready", err)
	} else {
		s.emitLocked(Event{Type: EventError, Message: "the wake failed", Took: time.Since(s.history.began), Err: err})
	}
	if r.hasPlace && !r.started && s.membership.group != nil {
		s.membership.mayBeRunning = true
		s.requestRefreshLocked()
	}
	s.endRunLocked()
	s.recordActivityLocked("a failed wake")
	s.setStateLocked(Failed)
}

// failRunIfCurrent takes the lock, and fails r with err unless r has already ended.
func (s *Service) failRunIfCurrent(r *run, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == r {
		s.failRunLocked(err)
	}
}

// isQueuedLocked reports whether the run is waiting for a place in its awake group.
func (r *run) isQueuedLocked() bool { return !r.hasPlace && r.whyQueued != "" }

// waitingForLocked describes what the run is waiting for, or returns "" if it is waiting for nothing.
func (r *run) waitingForLocked() (reason string) {
	if r.isQueuedLocked() {
		return r.whyQueued
	} else if !r.started {
		return "waiting for the container to be started"
	}
	for _, c := range r.checks {
		if !c.hasPassedLocked() && c.lastProbeErr != nil {
			reason = max(reason, c.lastProbeErr.Error()) // any of the errors, but the same one each time
		}
	}
	return reason
}
