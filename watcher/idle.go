package watcher

import (
	"fmt"
	"slices"
	"time"

	"dormouse/provider"
)

// quietGrace is how long a sleep that is due waits for quiet leases to be returned.
const quietGrace = 5 * time.Second

// maxWallClockWait bounds a timer that waits for a time of day, since the wall
// clock may be set, or the machine suspended.
const maxWallClockWait = 5 * time.Minute

// idleClock knows when a service was last used, and has the service's one timer.
type idleClock struct {
	lastUse time.Time
	// lastActivity says what happened at lastUse. It is empty if a lease was returned then.
	lastActivity string
	timer        *time.Timer
	// awaitingQuietLeases is set while a sleep that is due waits for quiet leases.
	awaitingQuietLeases bool
	// wokenForHoursUntil is the end of the period of awake hours that the service was last woken for.
	wokenForHoursUntil time.Time
}

// restartLocked records at as the time of the last use, and activity as its description. It leaves the timer alone.
func (c *idleClock) restartLocked(at time.Time, activity string) {
	c.lastUse, c.lastActivity = at, activity
}

func (c *idleClock) stopTimerLocked() {
	if c.timer != nil {
		c.timer.Stop()
		c.timer = nil
	}
}

// recordActivityLocked restarts the idle clock for an activity other than a client's lease. It does nothing
// for a service with neither an idle timeout nor an awake group, which sleeps as soon as its dependents do.
func (s *Service) recordActivityLocked(activity string) {
	if s.spec.Sleep.IdleTimeout > 0 || s.membership.group != nil {
		s.idle.restartLocked(time.Now(), activity)
	}
}

// idleTimeoutLocked returns the idle timeout in force: the service's own or inherited timeout, or the length of its
// timed lease if it has one and has no routes. During an eviction, it returns at most evictionIdleTimeout.
func (s *Service) idleTimeoutLocked() time.Duration {
	timeout := s.sleepSettingsLocked().IdleTimeout
	if s.timedLease.length > 0 && len(s.spec.Routes) == 0 { // timed leases are the only sign of its clients
		timeout = s.timedLease.length
	}
	if s.membership.isEvictedLocked() && (timeout == 0 || timeout > evictionIdleTimeout) {
		timeout = evictionIdleTimeout
	}
	return timeout
}

// sleepDeadlineLocked returns when an awake service is due to sleep, provided that it has no leases by then: after its idle
// timeout, timed lease and awake hours, and the delay that follows a failed sleep. ok is false if the service is starting or
// not awake, has been removed, has a [Spec.Obstacle], or has no idle timeout and is not being evicted.
func (s *Service) sleepDeadlineLocked() (at time.Time, ok bool) {
	awake := s.state == Ready || s.state == Failed && s.container.State == provider.Running
	if !awake || s.removed || s.spec.Obstacle != nil || !s.hasIdleTimeoutLocked() && !s.membership.isEvictedLocked() {
		return at, false
	}
	return latest(s.idle.lastUse.Add(s.idleTimeoutLocked()), s.sleep.retryAt, s.keptAwakeUntilLocked()), true
}

// hasIdleTimeoutLocked reports whether the service sleeps when it is idle, because it
// has an idle timeout of its own, or because it was started only for a dependent.
func (s *Service) hasIdleTimeoutLocked() bool {
	return s.spec.Sleep.IdleTimeout > 0 || s.deps.inherited != nil
}

// deeperSleepDeadlineLocked returns the depth of the step that a paused service takes next, and when that step is due. ok is
// false if the service is not asleep and paused, has no step left, has been removed, or has a [Spec.Obstacle].
func (s *Service) deeperSleepDeadlineLocked() (depth int, at time.Time, ok bool) {
	if s.run != nil || s.state == Stopping || s.container.State != provider.Paused || s.removed || s.spec.Obstacle != nil {
		return 0, at, false
	}
	depth, at = s.nextDelayedStepLocked()
	return depth, latest(at, s.sleep.retryAt), depth > 0
}

// latest returns the latest of one or more times.
func latest(times ...time.Time) time.Time {
	return slices.MaxFunc(times, time.Time.Compare)
}

// nextTickLocked returns when tickLocked should next run, provided that the service has no leases by then:
// for a memory sample, a sleep step or awake hours. With awake hours ahead, that is at most maxWallClockWait
// from now. ok is false if none of these is ahead.
func (s *Service) nextTickLocked() (at time.Time, ok bool) {
	at, ok = s.sleepDeadlineLocked()
	switch {
	case !ok:
		_, at, ok = s.deeperSleepDeadlineLocked()
	case s.idle.awaitingQuietLeases && s.leases.quiet > 0:
		at = at.Add(quietGrace)
	case s.needsMemorySampleLocked():
		at = at.Add(-memorySampleLead)
	}
	if wakeAt, scheduled := s.nextAwakeHoursLocked(); scheduled && !s.removed {
		if limit := time.Now().Add(maxWallClockWait); wakeAt.After(limit) {
			wakeAt = limit
		}
		if !ok || wakeAt.Before(at) {
			return wakeAt, true
		}
	}
	return at, ok
}

// startTimerLocked sets the timer for the next tick, unless it is already set, the service has leases, or no tick is
// needed. A lease never changes a timer that is set. Instead, the tick compares the time with the last use.
func (s *Service) startTimerLocked() {
	if s.idle.timer != nil || s.leases.count > 0 {
		return
	}
	if at, ok := s.nextTickLocked(); ok {
		s.idle.timer = time.AfterFunc(time.Until(at), func() { s.withLock(func() { s.tickLocked(false) }) })
	}
}

// resetTimerLocked sets the timer afresh, after a change that may bring the next tick forward.
func (s *Service) resetTimerLocked() {
	s.idle.stopTimerLocked()
	s.startTimerLocked()
}

// tickLocked begins whatever is due of a wake for awake hours, a memory sample and a sleep step, or else sets
// the timer again. If the service has leases or has been removed, it leaves the timer stopped and returns.
// A sleep waits up to quietGrace for quiet leases. Unless signalsChecked is set, it also waits for a memory
// sample that it would spoil, and for a check of the activity signals, such as file writes and CPU use.
func (s *Service) tickLocked(signalsChecked bool) {
	s.idle.stopTimerLocked()
	s.idle.awaitingQuietLeases = false
	if s.watcher.background.Context().Err() != nil || s.removed || s.leases.count > 0 {
		return
	}
	s.wakeForAwakeHoursLocked()
	now := time.Now()
	if depth, at, ok := s.deeperSleepDeadlineLocked(); ok && !now.Before(at) {
		s.beginSleepLocked(depth, s.sleepReasonLocked(s.sleepStepsLocked()[depth].delay))
		return
	}
	at, ok := s.sleepDeadlineLocked()
	if ok && !now.Before(at.Add(-memorySampleLead)) {
		s.sampleMemoryLocked()
	}
	// No other service is kept waiting for a memory sample, whether it needs this one's place or sleeps after it.
	othersWait := s.membership.isEvictedLocked() || len(s.deps.leased) > 0
	switch depth := s.dueDepthLocked(); {
	case !ok || now.Before(at):
		s.startTimerLocked()
	case s.leases.quiet > 0 && now.Before(at.Add(quietGrace)):
		s.idle.awaitingQuietLeases = true
		s.startTimerLocked()
	case !signalsChecked && !othersWait && s.wouldSpoilMemorySampleLocked(depth): // the end of the sample sets the timer
	case !signalsChecked && s.run != nil && len(s.run.signals) > 0:
		s.checkSignalsLocked(s.run)
	default:
		s.beginSleepLocked(depth, s.sleepReasonLocked(s.idleTimeoutLocked()))
	}
}

// sleepReasonLocked returns the message for a stopping event: the reason for the service's eviction, or else
// that its dependents no longer need it, or else that it has been idle for the given time.
func (s *Service) sleepReasonLocked(idle time.Duration) string {
	switch {
	case s.membership.isEvictedLocked():
		return s.membership.evictionReason
	case s.spec.Sleep.IdleTimeout == 0 && s.deps.inherited != nil:
		return "no longer needed"
	}
	return fmt.Sprintf("idle for %s", idle)
}
