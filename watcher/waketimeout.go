package watcher

import (
	"context"
	"time"

	"dormouse/internal/syncx"
)

// stopPolls is how many times, within its timeout, a wake checks whether it is waiting for another service to stop.
const stopPolls = 64

// wakeTimeoutLocked returns the service's wake timeout, or that of the given dependent if it is longer. dependent may be nil.
func (s *Service) wakeTimeoutLocked(dependent *inheritablePolicy) time.Duration {
	if dependent != nil {
		return max(s.spec.Sleep.WakeTimeout, dependent.wakeTimeout)
	}
	return s.spec.Sleep.WakeTimeout
}

// withWakeTimeout returns a context that ends when the run's wake has timed out. The time
// that the wake waits for the stop of a dependency, or of a member of its awake group,
// does not count: that stop has a timeout of its own, which may be longer.
func (s *Service) withWakeTimeout(r *run) (context.Context, context.CancelFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	deadline := r.began.Add(r.timeout)
	if s.membership.group == nil && len(s.spec.Dependencies) == 0 {
		return context.WithDeadline(r.ctx, deadline)
	}
	ctx, cancel := context.WithCancelCause(r.ctx)
	s.watcher.tasks.Go(func() {
		defer cancel(context.DeadlineExceeded)
		for time.Now().Before(deadline) {
			interval := min(max(r.timeout/stopPolls, time.Millisecond), time.Until(deadline))
			limit := s.longestBlockingStop()
			if syncx.Sleep(ctx, interval) != nil {
				return
			}
			limit = max(limit, s.longestBlockingStop()) // a stop may have begun or ended during the interval
			s.withLock(func() {
				if r.postponed < limit {
					deadline, r.began = deadline.Add(interval), r.began.Add(interval)
					r.postponed += interval
					s.history.postponed += interval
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
	accountedFor := s.history.postponed
	var timer *time.Timer
	timer = time.AfterFunc(limit, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if more := s.history.postponed - accountedFor; more > 0 && ctx.Err() == nil {
			accountedFor = s.history.postponed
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
