package watcher

import (
	"context"
	"time"
)

// Signal is a sign of life other than a lease, such as writes to a directory.
//
// It is called as the service wakes, with a context that ends as it sleeps, and
// must not block. The function that it returns gives the time of the last
// activity. That one may be slow: it is asked only when the service is about to sleep.
type Signal func(awake context.Context) (last func() time.Time)

// consult lets the run's signal put off the sleep that is due.
func (s *Service) consult(r *run) {
	if r.consulting {
		return
	}
	r.consulting = true
	s.watcher.spawn(func() {
		last := r.lastActivity()
		s.mu.Lock()
		defer s.mu.Unlock()
		r.consulting = false
		if last.After(s.lastUse) {
			s.lastUse = last
		}
		s.doze(s.run == r)
	})
}
