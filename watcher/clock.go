package watcher

import (
	"fmt"
	"time"

	"dormouse/provider"
)

// maxWallClockWait bounds a timer that stands for a time of day: the wall
// clock may be set, or the machine suspended.
const maxWallClockWait = 5 * time.Minute

// touch restarts the idle clock for something other than a client. A service
// without a timeout of its own has no reason to outstay its dependents.
func (s *Service) touch(what string) {
	if s.spec.Sleep.IdleTimeout > 0 || s.group != nil {
		s.lastUse, s.lastSignal = time.Now(), what
	}
}

// restartIdleClockLocked follows a change of the spec that brings a sleep or a stop
// forward. The service then gets the whole of its new timeout: while it had none,
// or while another node served it, its last use was not kept track of.
func (s *Service) restartIdleClockLocked(before Spec) {
	const what = "a change of its settings"
	isSooner := func(now, before time.Duration) bool { return now > 0 && (before == 0 || now < before) }
	switch sleep := &s.spec.Sleep; {
	case isSooner(sleep.IdleTimeout, before.Sleep.IdleTimeout), isSooner(sleep.StopAfter, before.Sleep.StopAfter):
		s.lastUse, s.lastSignal = time.Now(), what
	case before.Obstacle != nil && s.spec.Obstacle == nil:
		s.touch(what)
	}
}

// idleTimeout returns the one in force.
func (s *Service) idleTimeout() time.Duration {
	idle := s.terms().idleTimeout
	if s.booking.length > 0 && len(s.spec.Routes) == 0 { // bookings are all that we see of its clients
		idle = s.booking.length
	}
	if s.pressedBy != "" && (idle == 0 || idle > pressedIdle) {
		idle = pressedIdle
	}
	return idle
}

// bedtime returns when the service is due to sleep, if no lease is out by then.
func (s *Service) bedtime() (at time.Time, due bool) {
	awake := s.state == Ready || s.state == Failed && s.container.State == provider.Running
	if !awake || s.gone || s.spec.Obstacle != nil || s.spec.Sleep.IdleTimeout == 0 && s.loan == nil && s.pressedBy == "" {
		return at, false
	}
	return latest(s.lastUse.Add(s.idleTimeout()), s.sleepRetry, s.promised()), true
}

// promised returns until when the service is to stay awake, used or not.
func (s *Service) promised() time.Time {
	if end, during := s.hoursEnd(); during {
		return latest(end, s.booking.until)
	}
	return s.booking.until
}

// stopTime returns when a paused service is due to be stopped.
func (s *Service) stopTime() (at time.Time, due bool) {
	if !s.isHalfAsleep() || s.gone || s.spec.Obstacle != nil {
		return at, false
	}
	if at = s.lastUse; at.IsZero() { // it was found paused
		at = s.since
	}
	if s.pressedBy == "" {
		at = at.Add(s.spec.Sleep.StopAfter)
	}
	return latest(at, s.sleepRetry), true
}

// isHalfAsleep reports whether the service is on the first rung of its ladder.
func (s *Service) isHalfAsleep() bool {
	return s.run == nil && s.state != Stopping && s.container.State == provider.Paused && s.spec.Sleep.StopAfter > 0
}

func latest(at time.Time, others ...time.Time) time.Time {
	for _, other := range others {
		if other.After(at) {
			at = other
		}
	}
	return at
}

// nextChore returns when there will be something for tick to do, unless a lease is out.
func (s *Service) nextChore() (at time.Time, due bool) {
	if at, due = s.bedtime(); !due {
		at, due = s.stopTime()
	} else if s.lingering && s.quiet > 0 {
		at = at.Add(quietGrace)
	} else if s.needsWeighing() {
		at = at.Add(-weighAhead)
	}
	if rise, scheduled := s.riseTime(); scheduled && !s.gone {
		if soon := time.Now().Add(maxWallClockWait); rise.After(soon) {
			rise = soon
		}
		if !due || rise.Before(at) {
			return rise, true
		}
	}
	return at, due
}

// arm sets the service's one timer if it is needed and not set. Leases never
// touch a timer that is set: when it fires, it looks at the clock.
func (s *Service) arm() {
	if s.timer != nil || s.leases > 0 {
		return
	}
	if at, due := s.nextChore(); due {
		s.timer = time.AfterFunc(time.Until(at), func() { s.locked(func() { s.tick(false) }) })
	}
}

func (s *Service) disarm() {
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
}

// rearm is for a change that may bring a chore forward.
func (s *Service) rearm() {
	s.disarm()
	s.arm()
}

// tick does what is due. silent says that the signals have just been heard.
func (s *Service) tick(silent bool) {
	s.disarm()
	s.lingering = false
	if s.watcher.ctx.Err() != nil || s.gone || s.leases > 0 {
		return
	}
	s.rise()
	now := time.Now()
	if at, due := s.stopTime(); due && !now.Before(at) {
		s.beginSleep(s.whySleep(s.spec.Sleep.StopAfter), true)
		return
	}
	at, due := s.bedtime()
	if due && !now.Before(at.Add(-weighAhead)) {
		s.weigh()
	}
	switch {
	case !due || now.Before(at):
		s.arm()
	case s.quiet > 0 && now.Before(at.Add(quietGrace)):
		s.lingering = true
		s.arm()
	case !silent && s.run != nil && s.run.weighing && s.pressedBy == "": // the reading sets the timer again
	case !silent && s.run != nil && len(s.run.signals) > 0:
		s.consult(s.run)
	default:
		stopAfter := s.spec.Sleep.StopAfter
		s.beginSleep(s.whySleep(s.idleTimeout()), stopAfter > 0 && (s.pressedBy != "" || now.Sub(s.lastUse) >= stopAfter))
	}
}

func (s *Service) whySleep(idle time.Duration) string {
	switch {
	case s.pressedBy != "":
		return s.pressedBy
	case s.spec.Sleep.IdleTimeout == 0 && s.loan != nil:
		return "no longer needed"
	}
	return fmt.Sprintf("idle for %s", idle)
}
