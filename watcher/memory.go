package watcher

import (
	"context"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

const (
	// memorySampleLead is how long before an idle sleep the memory is sampled, so that the sample is usually there in time.
	memorySampleLead = 2 * time.Second
	// minMemorySampleInterval spares the engine when a service often comes close to sleeping.
	minMemorySampleInterval = 30 * time.Second
)

// Weigh samples the container's memory, so that a [Service.Sleep] right after it can report how
// much it freed. It returns when the engine has responded or timed out, or when ctx ends. Clients are
// served meanwhile. It does nothing if the service has leases, or is never stopped.
// It does not wait if the service sleeps by a pause, which leaves the memory to be read.
func (s *Service) Weigh(ctx context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == nil || s.leases.count > 0 {
		return
	}
	s.run.memorySampledAt = time.Time{}
	s.sampleMemoryLocked()
	for s.wouldSpoilMemorySampleLocked(0) {
		if s.awaitChangeLocked(ctx, nil) != nil {
			return
		}
	}
}

// needsMemorySampleLocked reports whether the service is awake, will be stopped sooner or later, and has an engine
// that can measure memory, but has no memory sample under way or from the last minMemorySampleInterval.
func (s *Service) needsMemorySampleLocked() bool {
	r := s.run
	return r != nil && s.engine.canMeasureCPUAndMemory() && !r.samplingMemory &&
		time.Since(r.memorySampledAt) > minMemorySampleInterval && includesStop(s.sleepStepsLocked())
}

// sampleMemoryLocked reads the container's memory use in the background, if needsMemorySampleLocked says so. It keeps the result as
// the memory that a stop frees, unless a stop has begun meanwhile. Then it resets the timer, since a sleep may be waiting.
func (s *Service) sampleMemoryLocked() {
	if !s.needsMemorySampleLocked() {
		return
	}
	r := s.run
	r.samplingMemory = true
	s.watcher.background.Go(func() {
		usage, err := s.engine.usage(s.watcher.background.Context())
		s.mu.Lock()
		defer s.mu.Unlock()
		// A sample that was taken during a stop has only the memory that the app has yet to release.
		if err == nil && usage.Memory > 0 && (s.run != nil || s.sleepSettingsLocked().StopMethod == config.Pause) {
			s.sleep.memory = usage.Memory
		}
		r.samplingMemory, r.memorySampledAt = false, time.Now()
		s.broadcastLocked()
		s.resetTimerLocked()
	})
}

// wouldSpoilMemorySampleLocked reports whether a memory sample is under way, and the sleep step of the given depth stops the container.
func (s *Service) wouldSpoilMemorySampleLocked(depth int) bool {
	return s.run != nil && s.run.samplingMemory && s.sleepStepsLocked()[depth].state == provider.Stopped
}

// freedMemoryLocked returns the last memory sample if the service is stopped, and otherwise 0.
func (s *Service) freedMemoryLocked() int64 {
	if s.container.State != provider.Stopped || s.run != nil {
		return 0
	}
	return s.sleep.memory
}
