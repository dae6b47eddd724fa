package watcher

import (
	"context"
	"slices"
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

const writeSignal = "a write to a watched directory"

// listen adds the signals that the spec asks for, and that the run does not have yet.
func (s *Service) listen(r *run) {
	lacks := func(what string) bool {
		return !slices.ContainsFunc(r.signals, func(h heard) bool { return h.what == what })
	}
	if s.spec.Signal != nil && lacks(writeSignal) {
		r.signals = append(r.signals, heard{writeSignal, s.spec.Signal(r.ctx)})
	}
	if meter, ok := s.runtime.(provider.Meter); ok && s.spec.Sleep.IdleCPU > 0 && lacks(cpuSignal) {
		r.signals = append(r.signals, heard{cpuSignal, s.followCPU(r, meter)})
	}
}

// consult lets the run's signals put off the sleep that is due.
func (s *Service) consult(r *run) {
	if r.consulting {
		return
	}
	r.consulting = true
	signals := r.signals
	s.watcher.spawn(func() {
		for _, signal := range signals {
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
