package watcher

import (
	"context"
	"time"

	"dormouse/config"
)

// booking is a timed lease: it stands for clients that we never see.
type booking struct {
	until  time.Time
	length time.Duration
	by     Visitor
}

// Book wakes the service, returns once it meets condition, and keeps it awake
// for length from then. If ctx ends first, the wake and the booking stand.
func (s *Service) Book(ctx context.Context, condition config.Condition, length time.Duration) error {
	d := demand{goal: goal{condition: condition}}
	s.locked(func() {
		s.extendBookingLocked(visitorOf(ctx), length)
		if condition == config.Healthy {
			d.goal = s.readiness()
		}
	})
	lease, err := s.lease(ctx, d)
	if err == nil {
		s.locked(func() { s.extendBookingLocked(visitorOf(ctx), length) })
		lease.Return()
	}
	return err
}

func (s *Service) extendBookingLocked(by Visitor, length time.Duration) {
	s.booking.length, s.booking.by = length, by
	s.booking.until = latest(s.booking.until, time.Now().Add(length))
	s.rearm() // it may stand in for a longer idle timeout
}

// hoursEnd returns when the awake hours that are under way end.
func (s *Service) hoursEnd() (end time.Time, during bool) {
	now := time.Now()
	from, to, ok := s.spec.Sleep.Hours.Next(now)
	return to, ok && !from.After(now)
}

// rise wakes the service as a stretch of its awake hours begins. It does so
// once, so that an operator can still put it to sleep.
func (s *Service) rise() {
	if end, during := s.hoursEnd(); during && !end.Equal(s.risenFor) {
		s.risenFor = end
		s.watcher.spawn(func() { _ = s.Wake(For(s.watcher.ctx, "its awake hours")) }) // a failure is an event
	}
}

// riseTime returns when rise is next needed.
func (s *Service) riseTime() (at time.Time, due bool) {
	from, to, ok := s.spec.Sleep.Hours.Next(time.Now())
	if ok && to.Equal(s.risenFor) {
		from, _, ok = s.spec.Sleep.Hours.Next(to)
		from = latest(from, to) // stretches may overlap
	}
	return from, ok
}
