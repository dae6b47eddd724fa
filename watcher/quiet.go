package watcher

import (
	"time"

	"dormouse/config"
)

// quietGrace is how long a sleep that is due waits for quiet leases to be returned.
const quietGrace = 5 * time.Second

// LeaseQuietly returns a lease that neither wakes the service nor keeps it awake. It
// never waits: unless the app is ready on route now, it fails with [ErrAsleep].
// The lease's Tenure ends when the service sleeps.
func (s *Service) LeaseQuietly(route *config.Route) (Lease, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == nil || !s.run.started {
		return Lease{}, ErrAsleep
	}
	c := s.ensureCheckLocked(readyCondition{route: route})
	// No quiet lease is granted once a sleep is due, or a series of them would delay the sleep.
	if at, ok := s.sleepDeadlineLocked(); !c.hasPassedLocked() || ok && s.leases.count == 0 && !time.Now().Before(at) {
		return Lease{}, ErrAsleep
	}
	s.leases.quiet++
	return Lease{Target: c.picker.nextLocked(), Tenure: s.run.ctx, service: s, quiet: true}, nil
}

// releaseQuietLeaseLocked lowers the count of quiet leases. After the last one, a sleep that waited for them goes ahead.
func (s *Service) releaseQuietLeaseLocked() {
	s.leases.quiet--
	if s.leases.quiet == 0 && s.idle.awaitingQuietLeases {
		s.resetTimerLocked()
	}
}
