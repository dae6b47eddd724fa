package watcher

import (
	"time"

	"dormouse/config"
)

// quietGrace is how long a sleep that is due waits for quiet leases.
const quietGrace = 5 * time.Second

// LeaseQuietly is for traffic that should neither wake the service nor keep it
// awake. It never waits: unless route answers now, it fails with [ErrAsleep].
// The lease's tenure ends when the service sleeps.
func (s *Service) LeaseQuietly(route *config.Route) (Lease, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == nil || !s.run.up {
		return Lease{}, ErrAsleep
	}
	target := s.ask(goal{route: route}).next()
	// Once sleep is due, or a stream of such leases would put it off.
	if at, due := s.bedtime(); target == nil || due && s.leases == 0 && !time.Now().Before(at) {
		return Lease{}, ErrAsleep
	}
	s.quiet++
	return Lease{Target: target, Tenure: s.run.ctx, service: s, quiet: true}, nil
}

func (s *Service) releaseQuiet() {
	if s.quiet--; s.quiet == 0 && s.lingering {
		s.rearm()
	}
}
