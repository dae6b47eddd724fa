package watcher

import (
	"maps"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// Configure replaces the service's spec, and brings its awake group, its activity signals, its unfinished
// checks and its leases on dependencies in line with it. A shorter timeout counts from now. When the
// dependencies of several services change, configure each service after the services that it depends on.
func (s *Service) Configure(spec Spec) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle.stopTimerLocked()
	before := s.spec
	s.setSpecLocked(spec, &s.container)
	s.joinGroupLocked(spec.Sleep.Group)
	s.restartIdleClockIfSoonerLocked(before)
	if s.run != nil {
		s.startSignalsLocked(s.run)
		s.moveChecksToNewRoutesLocked()
	}
	if s.deps.leased != nil && !slices.Equal(s.deps.leased, spec.Dependencies) {
		s.leaseDependenciesLocked(spec.Dependencies)
	}
	s.reconcileLocked()
}

// setSpecLocked stores the spec. If a stop would delete the container, the stored settings only ever pause it.
func (s *Service) setSpecLocked(spec Spec, container *provider.Container) {
	s.sleep.pausedForSafety = container.AutoRemove && includesStop(s.watcher.sleepSteps(spec.Sleep))
	spec.Sleep = container.SafeSleep(spec.Sleep)
	s.spec = spec
}

// restartIdleClockIfSoonerLocked restarts the idle clock if the current spec brings a sleep step forward from
// the spec before, or no longer has its Obstacle. The service then gets the whole of its new timeout: while
// it had no timeout, or while another node served it, its last use was not recorded.
func (s *Service) restartIdleClockIfSoonerLocked(before Spec) {
	const cause = "a change of its settings"
	isSooner := func(now, before time.Duration) bool { return now > 0 && (before == 0 || now < before) }
	sooner := isSooner(s.spec.Sleep.IdleTimeout, before.Sleep.IdleTimeout)
	stepsBefore := s.watcher.sleepSteps(before.Sleep)
	for depth, step := range s.sleepStepsLocked() {
		sooner = sooner || isSooner(step.delay, stepsBefore[depth].delay)
	}
	if sooner {
		s.idle.restartLocked(time.Now(), cause)
	} else if before.Obstacle != nil && s.spec.Obstacle == nil {
		s.recordActivityLocked(cause)
	}
}

// currentCondition returns cond with the route that has replaced cond's route, if a reload has
// moved that route to another host or port. The app may never listen at the old address again.
func (spec *Spec) currentCondition(cond readyCondition) readyCondition {
	old := cond.route
	if old == nil || slices.Contains(spec.Routes, old) {
		return cond
	}
	i := slices.IndexFunc(spec.Routes, func(r *config.Route) bool {
		return r.Alias == old.Alias && r.Scheme == old.Scheme && (r.Port != old.Port || r.Host != old.Host)
	})
	if i >= 0 {
		cond.route = spec.Routes[i]
	}
	return cond
}

// moveChecksToNewRoutesLocked restarts, at the new address, each check that has not yet passed and whose route a reload has moved.
func (s *Service) moveChecksToNewRoutesLocked() {
	for cond, c := range maps.Clone(s.run.checks) {
		if current := s.spec.currentCondition(cond); current != cond && !c.hasPassedLocked() {
			s.dropCheckLocked(c)
			s.ensureCheckLocked(current)
		}
	}
}
