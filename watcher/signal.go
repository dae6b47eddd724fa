package watcher

import (
	"context"
	"time"

	"dormouse/provider"
)

// Signal is a sign of life other than a lease, such as writes to a directory.
//
// It is called as the service wakes, with a context that ends as it sleeps, and
// must not block. The function that it returns gives the time of the last
// activity. That one may be slow: it is asked only when the service is about to sleep.
type Signal func(awake context.Context) (last func() time.Time)

// heard is a signal during one run.
type heard struct {
	what string
	last func() time.Time
}

func (s *Service) listen(r *run) {
	if s.spec.Signal != nil {
		r.signals = append(r.signals, heard{"a write to a watched directory", s.spec.Signal(r.ctx)})
	}
	if meter, ok := s.runtime.(provider.Meter); ok && s.spec.Sleep.IdleCPU > 0 {
		r.signals = append(r.signals, heard{cpuSignal, s.followCPU(r, meter)})
	}
}

// consult lets the run's signals put off the sleep that is due.
func (s *Service) consult(r *run) {
	if r.consulting {
		return
	}
	r.consulting = true
	s.watcher.spawn(func() {
		for _, signal := range r.signals {
			last := signal.last()
			s.noteSignal(r, signal.what, last)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		r.consulting = false
		s.tick(s.run == r)
	})
}

func (s *Service) noteSignal(r *run, what string, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == r && at.After(s.lastUse) {
		s.lastUse, s.lastSignal = at, what
	}
}
