package watcher

import (
	"cmp"
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/provider"
)

// Dependency is a service that must meet a condition before another service, its dependent, is started.
type Dependency struct {
	Service   *Service
	Condition config.Condition
}

// dependencyState is a service's part in the graph of dependencies.
type dependencyState struct {
	// leased are the dependencies that the service has a lease on.
	leased []Dependency
	// inherited is set while the service is awake only for its dependents. It has the settings of the dependent that woke it.
	inherited *config.Sleep
	// completed is set if the service is a job that has run to a clean exit for the dependents that have a lease on it.
	completed bool
}

// sleepSettingsLocked returns the sleep settings in force. A service that is awake only for its dependents
// inherits the longer wake timeout. Without an idle timeout of its own, it also inherits that, and the stop method.
func (s *Service) sleepSettingsLocked() config.Sleep {
	settings, inherited := s.spec.Sleep, s.deps.inherited
	settings.StopMethod = settings.Method()
	settings.WakeTimeout = s.wakeTimeoutLocked(inherited)
	if inherited != nil && settings.IdleTimeout == 0 {
		settings.IdleTimeout = inherited.IdleTimeout
		// A paused app expects its connections to be there when it resumes.
		settings.StopMethod = cmp.Or(settings.StopMethod, inherited.StopMethod)
	}
	return settings
}

// leaseDependenciesLocked takes a lease on each of dependencies, without waking any of them, and then gives back the leases that
// the service had before. That counts as activity of those earlier dependencies, except of one that is being evicted.
func (s *Service) leaseDependenciesLocked(dependencies []Dependency) {
	for _, d := range s.deps.leased {
		d.Service.withLock(func() { delete(d.Service.leases.dependents, s) })
	}
	for _, d := range dependencies {
		d.Service.withLock(func() {
			d.Service.leases.dependents[s] = s.spec.Name
			d.Service.leases.count++
			d.Service.reconcileLocked()
		})
	}
	for _, d := range s.deps.leased {
		d.Service.withLock(func() {
			if !d.Service.membership.isEvictedLocked() { // or it would no longer be the least recently used of its group
				d.Service.recordActivityLocked(s.spec.Name + ", which depended on it")
			}
			d.Service.releaseLeaseLocked()
		})
	}
	s.deps.leased = dependencies
}

// wakeDependenciesOfAdoptedLocked wakes, in the background and only once, the dependencies of a run whose
// container somebody else started. It then lets the run's leases be granted, even if that has failed. It is
// called for the run's first lease, because merely finding a container must start nothing.
func (s *Service) wakeDependenciesOfAdoptedLocked(r *run) {
	if r.dependenciesReady || r.wakingDependencies {
		return
	}
	r.wakingDependencies = true
	s.watcher.background.Go(func() {
		ctx, cancel := context.WithTimeout(r.ctx, r.timeout)
		defer cancel()
		// The app is running, so it is served in any case. A dependency emits its own failure.
		_ = s.wakeDependencies(ctx, r)
		s.withLock(func() {
			r.dependenciesReady = true
			s.broadcastLocked()
		})
	})
}

// wakeDependencies concurrently wakes the dependencies that neededDependenciesLocked lists, and waits until
// each meets its condition or one fails. It emits a wake step before and after each.
func (s *Service) wakeDependencies(ctx context.Context, r *run) error {
	s.mu.Lock()
	needed := s.neededDependenciesLocked(s.container.State, r.adopted)
	name, settings := s.spec.Name, s.sleepSettingsLocked()
	s.mu.Unlock()

	group, groupCtx := errgroup.WithContext(ctx)
	for _, d := range needed {
		group.Go(func() error {
			dependency := d.Service.Status().Name
			s.withLock(func() { s.emitWakeStepLocked(EventWakingDependency, "waking %s", dependency) })
			err := d.wake(groupCtx, name, settings)
			if err != nil && ctx.Err() != nil {
				return fmt.Errorf("%w after %s: dependency %q has not reached %s; look at it, or raise wake_timeout", ErrTimeout, r.timeout, dependency, d.Condition)
			} else if err != nil {
				return err
			}
			s.withLock(func() { s.emitWakeStepLocked(EventDependencyReady, "%s is ready", dependency) })
			return nil
		})
	}
	return group.Wait()
}

// wake wakes the dependency for the named dependent, whose settings it may inherit, and waits until it meets its condition.
func (d Dependency) wake(ctx context.Context, dependent string, settings config.Sleep) error {
	req := leaseRequest{readyCondition: readyCondition{condition: d.Condition}, dependent: &settings}
	_, err := d.Service.acquireLease(For(ctx, dependent+", which depends on it"), req)
	return err
}

// prepareDependenciesForStop resumes the paused dependencies of a service that is about to be stopped, since
// its app may need them to shut down. It waits up to engineTimeout, and ignores failures. The dependencies
// that inherit its stop method are then stopped after it, and not paused.
func (s *Service) prepareDependenciesForStop(settings config.Sleep) {
	s.mu.Lock()
	if settings.StopMethod == config.Pause {
		s.replaceInheritedPauseLocked()
	}
	needed, name := s.neededDependenciesLocked(provider.Paused, false), s.spec.Name
	s.mu.Unlock()

	settings.StopMethod = config.Stop
	ctx, cancel := context.WithTimeout(s.watcher.background.Context(), engineTimeout)
	defer cancel()
	for _, d := range needed {
		if d.Service.lastSeenContainer().State == provider.Paused {
			// A dependency emits its own failure, and the stop has a timeout.
			_ = Dependency{d.Service, config.Started}.wake(ctx, name, settings)
		}
	}
}

// replaceInheritedPauseLocked changes the inherited stop method from pause to stop, in the
// service's dependencies and in theirs, so that they are stopped after the service.
func (s *Service) replaceInheritedPauseLocked() {
	for _, d := range s.spec.Dependencies {
		d.Service.withLock(func() {
			if inherited := d.Service.deps.inherited; inherited != nil && inherited.StopMethod == config.Pause {
				inherited.StopMethod = config.Stop
				d.Service.replaceInheritedPauseLocked()
			}
		})
	}
}

// neededDependenciesLocked lists the dependencies to wake for a container in the given state. A dependency that needs
// no wake is replaced by its own dependencies. That is a job unless the container is stopped, since a job only
// prepares for a start. With skipRunning, it is also a dependency that is running and is not being stopped.
func (s *Service) neededDependenciesLocked(state provider.State, skipRunning bool) (needed []Dependency) {
	for _, d := range s.spec.Dependencies {
		d.Service.withLock(func() {
			running := d.Service.container.State == provider.Running && d.Service.state != Stopping
			if d.Condition == config.Completed && state != provider.Stopped || skipRunning && running {
				needed = append(needed, d.Service.neededDependenciesLocked(state, skipRunning)...)
			} else {
				needed = append(needed, d)
			}
		})
	}
	return needed
}
