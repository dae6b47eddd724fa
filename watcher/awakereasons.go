package watcher

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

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
