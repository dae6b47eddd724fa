package watcher

import (
	"context"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

const (
	// weighAhead is how long before a sleep the memory is read, so that a slow engine delays nothing.
	weighAhead = 2 * time.Second
	// weighEvery spares the engine a service that keeps coming close to its sleep.
	weighEvery = 30 * time.Second
)

func (s *Service) canBeWeighed() bool {
	_, metered := s.runtime.(provider.Meter)
	frees := s.terms().stopMethod != config.Pause || s.spec.Sleep.StopAfter > 0
	return metered && frees && s.run != nil
}

func (s *Service) needsWeighing() bool {
	return s.canBeWeighed() && !s.run.weighing && time.Since(s.run.weighed) > weighEvery
}

// weigh notes, in the background, how much memory a stop would give back.
func (s *Service) weigh() {
	if !s.needsWeighing() {
		return
	}
	r := s.run
	r.weighing = true
	s.watcher.spawn(func() {
		usage, err := s.usage(s.watcher.ctx, s.runtime.(provider.Meter))
		s.mu.Lock()
		defer s.mu.Unlock()
		// What is read during a stop is only what the app has yet to give back.
		if err == nil && usage.Memory > 0 && (s.run != nil || s.terms().stopMethod == config.Pause) {
			s.memory = usage.Memory
		}
		r.weighing, r.weighed = false, time.Now()
		s.broadcast()
		s.rearm()
	})
}

// Weigh notes how much memory a stop would give back, for a [Service.Sleep]
// that can wait for the figure. Clients are served meanwhile.
func (s *Service) Weigh(ctx context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == nil || s.leases > 0 {
		return
	}
	s.run.weighed = time.Time{}
	s.weigh()
	for s.run != nil && s.run.weighing {
		if s.wait(ctx) != nil {
			return
		}
	}
}

func (s *Service) usage(ctx context.Context, meter provider.Meter) (provider.Usage, error) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	return meter.Usage(ctx, s.containerID())
}
