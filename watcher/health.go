package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/provider"
)

// healthPoll is how often the engine is asked for a verdict that is awaited, in case it sends no event.
const healthPoll = time.Second

// noteHealthLocked follows the engine's verdict on the container's health check.
func (s *Service) noteHealthLocked() {
	healthy := s.container.Healthy && s.container.State == provider.Running
	switch {
	case !healthy:
		s.healthySince = time.Time{}
	case s.healthySince.IsZero():
		s.healthySince = time.Now()
		s.broadcast()
	}
}

// AwaitEngineHealth follows a [Service.Book] whose clients reach the container only
// once the engine itself calls it healthy. That can be a whole interval of its health
// check after it is ready. It returns since when the engine does so, or the zero time
// if there is no check, and keeps the service awake until length after its return.
func (s *Service) AwaitEngineHealth(ctx context.Context, length time.Duration) (since time.Time, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.container.Healthcheck == nil || !s.healthySince.IsZero() {
		return s.healthySince, nil
	}
	s.leases++
	s.waiting++
	err = s.awaitEngineHealthLocked(ctx)
	s.waiting--
	if s.run != nil {
		s.extendBookingLocked(visitorOf(ctx), length)
	}
	s.release()
	if err != nil {
		return time.Time{}, fmt.Errorf("wake %q: %w", s.spec.Name, err)
	}
	return s.healthySince, nil
}

func (s *Service) awaitEngineHealthLocked(ctx context.Context) error {
	limit := s.spec.Sleep.WakeTimeout
	ctx, cancel := context.WithTimeoutCause(ctx, limit,
		fmt.Errorf("%w after %s: the engine does not call it healthy; shorten its health check's interval, or raise wake_timeout", ErrTimeout, limit))
	defer cancel()
	for s.healthySince.IsZero() {
		switch {
		case s.gone:
			return ErrGone
		case s.run == nil:
			return errors.New("it stopped before the engine called it healthy; see its log")
		case time.Since(s.healthPolled) >= healthPoll:
			s.healthPolled = time.Now()
			s.look()
		}
		poll, cancel := context.WithTimeout(ctx, healthPoll)
		_ = s.wait(poll) // only the end of ctx ends the wait
		cancel()
		if ctx.Err() != nil && s.healthySince.IsZero() {
			return context.Cause(ctx)
		}
	}
	return nil
}
