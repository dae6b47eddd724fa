package watcher

import (
	"context"
	"maps"
	"slices"
	"time"
)

// Signal reports activity that keeps a service awake without a lease, such as writes to a directory.
//
// It is called when the service wakes, with a context that ends when the service sleeps, and
// must not block. The function that it returns gives the time of the last activity. That
// function may be slow, since it is called only when the service is about to sleep.
type Signal func(awake context.Context) (last func() time.Time)

const writeActivity = "a write to a watched directory"

// startSignalsLocked starts each activity signal that the spec asks for and that r does not have yet:
// spec.Signal, and the monitor for idle_cpu if the engine can measure CPU use.
func (s *Service) startSignalsLocked(r *run) {
	if s.spec.Signal != nil && r.signals[writeActivity] == nil {
		r.signals[writeActivity] = s.spec.Signal(r.ctx)
	}
	if s.spec.Sleep.IdleCPU > 0 && s.engine.canMeasureCPUAndMemory() && r.signals[cpuActivity] == nil {
		r.signals[cpuActivity] = s.startCPUMonitorLocked(r).lastBusyAt
	}
}

// checkSignalsLocked asks the run's activity signals for their last activity in the background, unless that is under way,
// and then calls tickLocked. The sleep that is due goes ahead only if no signal has restarted the idle clock.
func (s *Service) checkSignalsLocked(r *run) {
	if r.checkingSignals {
		return
	}
	r.checkingSignals = true
	signals := maps.Clone(r.signals)
	s.watcher.background.Go(func() {
		for _, activity := range slices.Sorted(maps.Keys(signals)) {
			s.recordSignal(r, activity, signals[activity]())
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		r.checkingSignals = false
		s.tickLocked(s.run == r)
	})
}

// recordSignal restarts the idle clock from the time of a signal's activity, if that is later than
// the last use and r is still the current run.
func (s *Service) recordSignal(r *run, activity string, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == r && at.After(s.idle.lastUse) {
		s.idle.restartLocked(at, activity)
	}
}
