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

func (s *Service) needsWeighing() bool {
	_, metered := s.runtime.(provider.Meter)
	frees := s.terms().stopMethod != config.Pause || s.spec.Sleep.StopAfter > 0
	return metered && frees && s.run != nil && time.Since(s.run.weighed) > weighEvery
}

// weigh notes, in the background, how much memory a stop would give back.
func (s *Service) weigh() {
	if !s.needsWeighing() {
		return
	}
	s.run.weighed = time.Now()
	s.watcher.spawn(func() {
		if usage, err := s.usage(s.watcher.ctx, s.runtime.(provider.Meter)); err == nil && usage.Memory > 0 {
			s.locked(func() { s.memory = usage.Memory })
		}
	})
}

func (s *Service) usage(ctx context.Context, meter provider.Meter) (provider.Usage, error) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	return meter.Usage(ctx, s.id)
}
