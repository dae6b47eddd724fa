package watcher

import (
	"context"
	"errors"
	"time"
)

const (
	firstBackoff = 250 * time.Millisecond
	maxBackoff   = 30 * time.Second
	// maxHeldBackoff is the longest back-off that a client is held through,
	// rather than refused.
	maxHeldBackoff = 2 * time.Second
)

// run is one stretch of being awake, from the first lease to sleep. The
// service's lock guards it.
type run struct {
	ctx    context.Context
	cancel context.CancelFunc
	// began is what timeout counts from. It is moved on by postponed, the time spent waiting for other services' stops.
	began     time.Time
	postponed time.Duration
	// timeout bounds the wake, and each check that is made after it.
	timeout time.Duration
	// adopted is set when somebody else started the container.
	adopted bool
	// up is set once the container runs, and prepared once its dependencies do too.
	up, prepared, preparing bool

	checks  map[goal]*check
	wokenBy string
	// placed is set once its group has room for it, and crowded says why it has not.
	placed  bool
	crowded string
	// consulting is set while the signals are being asked.
	signals    []heard
	consulting bool
	weighing   bool
	weighed    time.Time
	// err is why the run failed, for those who waited on it.
	err error
}

func (s *Service) beginRun(r *run) {
	r.ctx, r.cancel = context.WithCancel(s.watcher.ctx)
	r.checks = map[goal]*check{}
	s.listen(r)
	s.run = r
	s.history.begin()
	s.enter(Starting)
}

// endRun ends the run's checks and targets. The caller enters the next state.
func (s *Service) endRun() {
	if s.run != nil {
		s.run.cancel()
		s.run = nil
	}
	s.booking = booking{}
	s.guests.close()
}

// succeed records the first sign that the app answers.
func (s *Service) succeed() {
	s.failure, s.failures, s.retryAt = nil, 0, time.Time{}
	if !s.run.adopted {
		took := time.Since(s.history.began)
		s.history.record(took)
		s.emit(Event{Type: EventReady, Message: "ready", Took: took})
	}
}

// fail ends the run, and with it the wait of everyone who needs it.
func (s *Service) fail(err error) {
	r := s.run
	r.err, s.failure = err, err
	// Counted from the start of the attempt: one that timed out has waited enough.
	s.retryAt = r.began.Add(min(firstBackoff<<min(s.failures, 16), maxBackoff))
	if !errors.Is(err, ErrUnavailable) && (r.placed || r.crowded == "") { // neither is the app's fault
		s.failures++
		s.history.crashes++
	}
	if r.adopted {
		s.emit(Event{Type: EventTrouble, Message: "found awake, but never became ready", Err: err})
	} else {
		s.emit(Event{Type: EventError, Message: "the wake failed", Took: time.Since(s.history.began), Err: err})
	}
	if r.placed && !r.up && s.group != nil {
		s.mayBeRunning = true
		s.look()
	}
	s.endRun()
	s.touch("a failed wake")
	s.enter(Failed)
}

func (r *run) waitingFor() string {
	if !r.placed && r.crowded != "" {
		return r.crowded
	} else if !r.up {
		return "waiting for the container to be started"
	}
	reason := ""
	for _, c := range r.checks {
		if c.target == nil && c.lastErr != nil {
			reason = max(reason, c.lastErr.Error()) // any one, but the same each time
		}
	}
	return reason
}
