package watcher

import (
	"context"
	"time"

	"dormouse/config"
)

// timedLease keeps a service awake until a set time, for clients whose requests do not pass through dormouse.
type timedLease struct {
	until time.Time
	// length and visitor are those of the latest extension.
	length  time.Duration
	visitor Visitor
}

// Book takes a timed lease. It wakes the service, returns once the service meets condition, and keeps it awake for length from then.
// For a service with routes, [config.Healthy] means ready on the first. If ctx ends first, the wake and the timed lease go on.
func (s *Service) Book(ctx context.Context, condition config.Condition, length time.Duration) error {
	req := leaseRequest{readyCondition: readyCondition{condition: condition}}
	s.withLock(func() {
		s.extendTimedLeaseLocked(visitorOf(ctx), length)
		if condition == config.Healthy {
			req.readyCondition = s.spec.defaultCondition()
		}
	})
	lease, err := s.acquireLease(ctx, req)
	if err == nil {
		s.withLock(func() { s.extendTimedLeaseLocked(visitorOf(ctx), length) })
		lease.Return()
	}
	return err
}

// extendTimedLeaseLocked keeps the service awake for at least length from now, and never shortens the timed
// lease. visitor and length replace those of the last extension, and the timer is set afresh.
func (s *Service) extendTimedLeaseLocked(visitor Visitor, length time.Duration) {
	s.timedLease = timedLease{until: latest(s.timedLease.until, time.Now().Add(length)), length: length, visitor: visitor}
	s.resetTimerLocked() // length may replace a longer idle timeout
}

// keptAwakeUntilLocked returns until when its timed lease or its awake hours keep the service awake, whether or not it is used.
func (s *Service) keptAwakeUntilLocked() time.Time {
	if end, during := s.spec.awakeHoursEnd(); during {
		return latest(end, s.timedLease.until)
	}
	return s.timedLease.until
}

// awakeHoursEnd reports whether the present time is within the awake hours, and if so, when they end.
func (spec *Spec) awakeHoursEnd() (end time.Time, during bool) {
	now := time.Now()
	from, to, ok := spec.Sleep.Hours.Next(now)
	return to, ok && !from.After(now)
}

// wakeForAwakeHoursLocked begins a wake if a period of the service's awake hours is under way.
// It does so only once in each period, so that an operator can still put the service to sleep.
func (s *Service) wakeForAwakeHoursLocked() {
	if end, during := s.spec.awakeHoursEnd(); during && !end.Equal(s.idle.wokenForHoursUntil) {
		s.idle.wokenForHoursUntil = end
		s.watcher.background.Go(func() { _ = s.Wake(For(s.watcher.background.Context(), "its awake hours")) }) // a failure is emitted as an event
	}
}

// nextAwakeHoursLocked returns the start of the first period of awake hours that the service has not been woken for.
func (s *Service) nextAwakeHoursLocked() (at time.Time, ok bool) {
	from, to, ok := s.spec.Sleep.Hours.Next(time.Now())
	if ok && to.Equal(s.idle.wokenForHoursUntil) {
		from, _, ok = s.spec.Sleep.Hours.Next(to)
		from = latest(from, to) // periods may overlap
	}
	return from, ok
}
