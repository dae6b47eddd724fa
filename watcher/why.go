package watcher

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"dormouse/provider"
)

// guestsNamed is how many of those who have a lease a [Status] names.
const guestsNamed = 3

// keptAwakeBy lists what stands between the service and its sleep.
func (s *Service) keptAwakeBy() (reasons []string) {
	if s.run == nil && s.container.State != provider.Running || s.state == Stopping {
		return nil
	}
	add := func(format string, args ...any) { reasons = append(reasons, fmt.Sprintf(format, args...)) }
	age := func(t time.Time) time.Duration { return time.Since(t).Round(time.Second) }

	guests := slices.DeleteFunc(slices.Clone(s.guests.lines), func(g guest) bool { return g.since.IsZero() })
	slices.SortFunc(guests, func(a, b guest) int { return a.since.Compare(b.since) })
	for _, g := range guests[:min(len(guests), guestsNamed)] {
		add("%s, open for %s", g.Visitor, age(g.since))
	}
	if more := len(guests) - guestsNamed; more > 0 {
		add("%d more that are open", more)
	}
	for _, name := range slices.Sorted(maps.Values(s.dependents)) {
		add("%s, which depends on it", name)
	}
	if left := time.Until(s.booking.until); left > 0 {
		add("%s, for %s more", s.booking.by, left.Round(time.Second))
	}
	if end, during := s.hoursEnd(); during {
		add("its awake hours, until %s", end.Format("Mon 15:04 MST"))
	}
	switch _, due := s.bedtime(); {
	case s.spec.Obstacle != nil:
		add("a fault that would keep it from starting again")
	case !due && s.spec.Sleep.IdleTimeout == 0 && s.loan == nil:
		add("having no idle timeout")
	case len(reasons) > 0:
	case s.lastSignal != "":
		add("%s, %s ago", s.lastSignal, age(s.lastUse))
	case s.guests.last != Visitor{}:
		add("%s, %s ago", s.guests.last, age(s.lastUse))
	}
	return reasons
}
