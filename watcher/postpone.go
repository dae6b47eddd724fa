package watcher

import (
	"context"
	"maps"
	"slices"
	"time"

	"dormouse/internal/syncx"
)

// stopPolls is how often, within its timeout, a wake looks whether another service's stop is holding it up.
const stopPolls = 64

// withWakeTimeout returns a context that ends when the run's wake has timed out.
// The clock stands still while the wake waits for the stop of a dependency, or of
// a member of an awake group: that stop has a timeout of its own, which may be longer.
func (s *Service) withWakeTimeout(r *run) (context.Context, context.CancelFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	deadline := r.began.Add(r.timeout)
	if s.group == nil && len(s.spec.Dependencies) == 0 {
		return context.WithDeadline(r.ctx, deadline)
	}
	ctx, cancel := context.WithCancelCause(r.ctx)
	s.watcher.spawn(func() {
		defer cancel(context.DeadlineExceeded)
		for time.Now().Before(deadline) {
			step := min(max(r.timeout/stopPolls, time.Millisecond), time.Until(deadline))
			limit := s.longestStopInTheWay()
			if syncx.Sleep(ctx, step) != nil {
				return
			}
			limit = max(limit, s.longestStopInTheWay()) // it may have begun or ended during the step
			s.locked(func() {
				if r.postponed < limit {
					deadline, r.began = deadline.Add(step), r.began.Add(step)
					r.postponed += step
					s.postponed += step
				}
			})
		}
	})
	return ctx, func() { cancel(nil) }
}

// withWaitLimitLocked returns a context that ends with [ErrTimeout] after limit,
// not counting the time by which the service's wakes are postponed meanwhile.
func (s *Service) withWaitLimitLocked(ctx context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	allowedFor := s.postponed
	var timer *time.Timer
	timer = time.AfterFunc(limit, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if more := s.postponed - allowedFor; more > 0 && ctx.Err() == nil {
			allowedFor = s.postponed
			timer.Reset(more)
			return
		}
		cancel(ErrTimeout)
	})
	return ctx, func() {
		timer.Stop()
		cancel(nil)
	}
}

// longestStopInTheWay returns the longest that a stop may take which the service's
// wake is waiting for, or 0 if there is none.
func (s *Service) longestStopInTheWay() (limit time.Duration) {
	var dependencies []Dependency
	var queuedIn *group
	s.locked(func() {
		dependencies = s.spec.Dependencies
		if s.run != nil && !s.run.placed && s.run.crowded != "" {
			queuedIn = s.group
		}
	})
	for _, d := range dependencies {
		limit = max(limit, d.Service.stopLimit(), d.Service.longestStopInTheWay())
	}
	if queuedIn != nil {
		s.watcher.mu.Lock()
		members := slices.Collect(maps.Keys(queuedIn.members))
		s.watcher.mu.Unlock()
		for _, member := range members {
			for _, user := range member.users() { // which have to sleep first
				limit = max(limit, user.stopLimit())
			}
		}
	}
	return limit
}

// stopLimit returns the longest that the service's stop may take, or 0 if it is not stopping.
func (s *Service) stopLimit() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state != Stopping {
		return 0
	}
	return s.spec.Sleep.StopTimeout + engineTimeout
}
