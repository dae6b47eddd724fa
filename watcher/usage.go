package watcher

import (
	"context"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

const (
	// weighAhead is how long before a sleep the memory is read, so that a slow engine delays nothing.
	weighAhead = 2 * time.Second
	// weighEvery spares the engine a service that keeps coming close to its sleep.
	weighEvery = 30 * time.Second

	// Processor use is averaged over a quarter of the idle timeout, within these bounds.
	minCPUWindow, maxCPUWindow = 250 * time.Millisecond, 10 * time.Second
	cpuSignal                  = "processor use above idle_cpu"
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

// followCPU is the [Signal] of a container that computes. Where the engine
// will not tell, it counts as busy: a job is never cut off on a guess.
func (s *Service) followCPU(awake context.Context, meter provider.Meter) (last func() time.Time) {
	threshold := s.spec.Sleep.IdleCPU
	window := min(max(s.spec.Sleep.IdleTimeout/4, minCPUWindow), maxCPUWindow)
	var mu sync.Mutex
	var used time.Duration
	var read, busy time.Time
	var failing bool
	sample := func() time.Time {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(read) < minCPUWindow { // over less, one timer's tick looks like work
			return busy
		}
		usage, err := s.usage(awake, meter)
		now := time.Now()
		if err != nil || read.IsZero() || usage.CPU < used || float64(usage.CPU-used) > threshold*float64(now.Sub(read)) {
			busy = now
		}
		s.locked(func() {
			if err != nil && !failing && awake.Err() == nil && s.state == Ready {
				failing = true
				s.emit(Event{Type: EventTrouble, Message: "stays awake while its processor use cannot be read", Err: err})
			}
		})
		if err == nil {
			used, read, failing = usage.CPU, now, false
		}
		return busy
	}
	s.watcher.spawn(func() {
		for pause(awake, window) == nil {
			busy := sample()
			s.locked(func() { s.noteSignal(cpuSignal, busy) })
		}
	})
	return sample
}
