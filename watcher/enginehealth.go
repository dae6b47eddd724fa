package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/provider"
)

// healthPollInterval is how often a container is inspected while a caller waits for it to be
// healthy, in case the engine sends no event.
const healthPollInterval = time.Second

// engineHealth tracks the result of the health check that the engine itself runs.
type engineHealth struct {
	// healthySince is when the engine was first seen to report the container as healthy. It is zero while the engine does not.
	healthySince time.Time
	// polledAt is when a refresh was last requested for the callers that wait.
	polledAt time.Time
}

// recordEngineHealthLocked updates healthySince from the stored container, and notifies waiters when the container becomes healthy.
func (s *Service) recordEngineHealthLocked() {
	switch {
	case !s.container.Healthy || s.container.State != provider.Running:
		s.health.healthySince = time.Time{}
	case s.health.healthySince.IsZero():
		s.health.healthySince = time.Now()
		s.broadcastLocked()
	}
}

// AwaitEngineHealth waits until the engine itself reports the container as healthy, which can be a whole interval of its health
// check after it is ready. Call it after [Service.Book] if clients reach the container only from then on. It returns since when
// the container has been healthy, or the zero time if it has no health check. It wakes nothing, and fails if the run ends or the
// wake timeout passes. A wait keeps the service awake, and extends the timed lease to length after its end.
func (s *Service) AwaitEngineHealth(ctx context.Context, length time.Duration) (since time.Time, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.container.Healthcheck == nil || !s.health.healthySince.IsZero() {
		return s.health.healthySince, nil
	}
	s.leases.count++
	s.leases.waiting++
	err = s.pollEngineHealthLocked(ctx)
	s.leases.waiting--
	if s.run != nil {
		s.extendTimedLeaseLocked(visitorOf(ctx), length)
	}
	s.releaseLeaseLocked()
	if err != nil {
		return time.Time{}, fmt.Errorf("wake %q: %w", s.spec.Name, err)
	}
	return s.health.healthySince, nil
}

// pollEngineHealthLocked has the container inspected until the engine reports it as healthy. It fails if the
// run ends, or the wake timeout passes, before that. It releases the lock while it waits.
func (s *Service) pollEngineHealthLocked(ctx context.Context) error {
	limit := s.spec.Sleep.WakeTimeout
	ctx, cancel := context.WithTimeoutCause(ctx, limit,
		fmt.Errorf("%w after %s: the engine does not call it healthy; shorten its health check's interval, or raise wake_timeout", ErrTimeout, limit))
	defer cancel()
	for s.health.healthySince.IsZero() {
		switch {
		case s.removed:
			return ErrGone
		case s.run == nil:
			return errors.New("it stopped before the engine called it healthy; see its log")
		case time.Since(s.health.polledAt) >= healthPollInterval:
			s.health.polledAt = time.Now()
			s.requestRefreshLocked()
		}
		if err := s.awaitChangeLocked(ctx, time.After(healthPollInterval)); err != nil && s.health.healthySince.IsZero() {
			return err
		}
	}
	return nil
}
