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
	return s.canBeWeighed() && time.Since(s.run.weighed) > weighEvery
}

// weigh notes, in the background, how much memory a stop would give back.
func (s *Service) weigh() {
	if !s.needsWeighing() {
		return
	}
	s.run.weighed = time.Now()
	s.watcher.spawn(func() { s.readMemory(s.watcher.ctx) })
}

// Weigh notes how much memory a stop would give back, for a [Service.Sleep]
// that can wait for the figure. Clients are served meanwhile.
func (s *Service) Weigh(ctx context.Context) {
	var worthwhile bool
	s.locked(func() {
		if worthwhile = s.canBeWeighed() && s.leases == 0; worthwhile {
			s.run.weighed = time.Now()
		}
	})
	if worthwhile {
		ctx, cancel := context.WithTimeout(ctx, weighAhead)
		defer cancel()
		s.readMemory(ctx)
	}
}

func (s *Service) readMemory(ctx context.Context) {
	usage, err := s.usage(ctx, s.runtime.(provider.Meter))
	s.locked(func() {
		// What is read during a stop is only what the app has yet to give back.
		if err == nil && usage.Memory > 0 && (s.run != nil || s.terms().stopMethod == config.Pause) {
			s.memory = usage.Memory
		}
	})
}

func (s *Service) usage(ctx context.Context, meter provider.Meter) (provider.Usage, error) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	return meter.Usage(ctx, s.containerID())
}
