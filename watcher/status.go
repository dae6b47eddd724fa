package watcher

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"dormouse/provider"
)

// wakesRemembered is how many past wakes predict the duration of the next.
const wakesRemembered = 5

// wakeHistory is what a service remembers of its wakes, for [Status] and [Progress].
type wakeHistory struct {
	wakes int // how many have begun
	// began and steps belong to the latest wake.
	began time.Time
	steps []Event
	// durations are those of the latest wakesRemembered wakes that succeeded.
	durations []time.Duration
	// postponed is the total time that its wakes have waited for other services to stop.
	postponed time.Duration
	// timeAsleep leaves out the sleep under way.
	timeAsleep time.Duration
	crashes    int
}

// wakeClockLocked returns the time on a clock that stands still while the service's wakes wait for other services to stop.
func (h *wakeHistory) wakeClockLocked() time.Time { return time.Now().Add(-h.postponed) }

// medianDurationLocked returns the median duration of the latest wakes, or 0 if none has succeeded.
func (h *wakeHistory) medianDurationLocked() time.Duration {
	if len(h.durations) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(h.durations))[len(h.durations)/2]
}

// Status describes a service at one moment.
type Status struct {
	Name      string
	State     State
	Since     time.Time
	Container provider.State
	// Leases counts the leases that clients and dependents have been granted.
	Leases int
	// Held counts the clients and dependents that are waiting for a lease.
	Held int
	// SleepsAt is when the service will sleep unless it is used. It is zero unless the idle clock is running.
	SleepsAt time.Time
	// WaitingFor is what a wake under way is waiting for.
	WaitingFor string
	// WokenBy and KeptAwakeBy are for operators, and repeat text from clients.
	WokenBy     string
	KeptAwakeBy []string
	// BookedUntil is when the service's timed lease ends, if it has one.
	BookedUntil time.Time
	// Freed is the memory, in bytes, that a stopped container used before it was stopped.
	Freed int64
	// Err is why the last wake failed, until a wake succeeds.
	Err error
	// Crashes counts the failed wakes, and the container's exits and restarts while the service was awake.
	Crashes     int
	TypicalWake time.Duration
	TimeAsleep  time.Duration
}

// Status returns the service's status.
func (s *Service) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := Status{
		Name:        s.spec.Name,
		State:       s.state,
		Since:       s.since,
		Container:   s.container.State,
		Leases:      s.leases.count - s.leases.waiting,
		Held:        s.leases.waiting,
		KeptAwakeBy: s.awakeReasonsLocked(),
		BookedUntil: s.timedLease.until,
		Freed:       s.freedMemoryLocked(),
		Err:         s.failures.last,
		Crashes:     s.history.crashes,
		TypicalWake: s.history.medianDurationLocked(),
		TimeAsleep:  s.history.timeAsleep,
	}
	if at, ok := s.sleepDeadlineLocked(); ok && s.leases.count == 0 {
		status.SleepsAt = at
	}
	if s.run != nil {
		status.WaitingFor, status.WokenBy = s.run.waitingForLocked(), s.run.wokenBy
	}
	if s.state == Napping {
		status.TimeAsleep += time.Since(s.since)
	}
	return status
}

// BriefStatus returns the State, Since and Crashes of the service's [Status]. Unlike
// [Service.Status] it builds no text, so its cost does not grow with the number of leases.
func (s *Service) BriefStatus() (state State, since time.Time, crashes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state, s.since, s.history.crashes
}

// Progress describes the latest wake.
type Progress struct {
	// Wake is the wake's number, counted from 1.
	Wake int
	// Over is set once the service has failed or gone back to sleep.
	Over  bool
	Began time.Time
	// Steps are the wake's events so far, without its outcome, which a lease reports. They must not be changed.
	Steps []Event
	// Expected is how long recent wakes took, or zero if there were none.
	Expected time.Duration
	// Retry is set if the wake before this one failed.
	Retry bool
	// Changed is closed when the progress may have changed.
	Changed <-chan struct{}
}

// Progress returns how far the latest wake has come.
func (s *Service) Progress() Progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Progress{
		Wake:     s.history.wakes,
		Over:     s.run == nil,
		Began:    s.history.began,
		Steps:    slices.Clip(s.history.steps),
		Expected: s.history.medianDurationLocked(),
		Retry:    s.failures.last != nil,
		Changed:  s.changed,
	}
}

// maxNamedVisitors is how many of the clients that have a lease a [Status] names.
const maxNamedVisitors = 3

// awakeReasonsLocked describes, for operators, each thing that keeps the service from sleeping.
// If only its idle timeout does, it describes the last use. It returns nil if the service is asleep or stopping.
func (s *Service) awakeReasonsLocked() (reasons []string) {
	if !s.isAwakeLocked() || s.state == Stopping {
		return nil
	}
	add := func(format string, args ...any) { reasons = append(reasons, fmt.Sprintf(format, args...)) }
	age := func(t time.Time) time.Duration { return time.Since(t).Round(time.Second) }

	open := slices.DeleteFunc(slices.Clone(s.leases.entries), func(e leaseEntry) bool { return e.since.IsZero() })
	slices.SortFunc(open, func(a, b leaseEntry) int { return a.since.Compare(b.since) })
	for _, e := range open[:min(len(open), maxNamedVisitors)] {
		add("%s, open for %s", e.Visitor, age(e.since))
	}
	if more := len(open) - maxNamedVisitors; more > 0 {
		add("%d more that are open", more)
	}
	for _, name := range slices.Sorted(maps.Values(s.leases.dependents)) {
		add("%s, which depends on it", name)
	}
	if left := time.Until(s.timedLease.until); left > 0 {
		add("%s, for %s more", s.timedLease.visitor, left.Round(time.Second))
	}
	if end, during := s.spec.awakeHoursEnd(); during {
		add("its awake hours, until %s", end.Format("Mon 15:04 MST"))
	}
	switch _, willSleep := s.sleepDeadlineLocked(); {
	case s.spec.Obstacle != nil:
		add("a fault that would keep it from starting again")
	case !willSleep && !s.hasIdleTimeoutLocked():
		add("having no idle timeout")
	case len(reasons) > 0:
	case s.idle.lastActivity != "":
		add("%s, %s ago", s.idle.lastActivity, age(s.idle.lastUse))
	case s.leases.lastVisitor != Visitor{}:
		add("%s, %s ago", s.leases.lastVisitor, age(s.idle.lastUse))
	}
	return reasons
}
