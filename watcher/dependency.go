package watcher

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/provider"
)

// Dependency is a service that another one needs.
type Dependency struct {
	Service   *Service
	Condition config.Condition
}

// loan carries a dependent's settings to a dependency that is started for it,
// to stand in for those that the dependency has not chosen.
type loan struct {
	idleTimeout, wakeTimeout time.Duration
	stopMethod               config.StopMethod
}

// terms returns the settings in force, own or lent.
func (s *Service) terms() loan {
	own := loan{s.spec.Sleep.IdleTimeout, s.wakeTimeout(s.loan), s.spec.Sleep.Method()}
	if s.loan != nil && own.idleTimeout == 0 {
		own.idleTimeout = s.loan.idleTimeout
		// A paused app expects its connections to be there when it resumes.
		own.stopMethod = cmp.Or(own.stopMethod, s.loan.stopMethod)
	}
	return own
}

// hold takes a lease on each of dependencies, which wakes none of them, in
// place of those taken before.
func (s *Service) hold(dependencies []Dependency) {
	for _, d := range s.holding {
		d.Service.locked(func() { delete(d.Service.dependents, s) })
	}
	for _, d := range dependencies {
		d.Service.locked(func() {
			if d.Service.dependents == nil {
				d.Service.dependents = map[*Service]string{}
			}
			d.Service.dependents[s] = s.spec.Name
			d.Service.leases++
			d.Service.settle()
		})
	}
	for _, d := range s.holding {
		d.Service.locked(func() {
			if d.Service.pressedBy == "" { // or it would lose its turn to make room
				d.Service.touch(s.spec.Name + ", which depended on it")
			}
			d.Service.release()
		})
	}
	s.holding = dependencies
}

// prepare wakes the dependencies of an adopted container. That waits for its
// first lease, because merely finding a container must change nothing.
func (s *Service) prepare(r *run) {
	if r.prepared || r.preparing {
		return
	}
	r.preparing = true
	s.watcher.spawn(func() {
		ctx, cancel := context.WithTimeout(r.ctx, r.timeout)
		defer cancel()
		// The app is up, so it is served regardless; the dependency reports its own failure.
		_ = s.wakeDependencies(ctx, r)
		s.locked(func() {
			r.prepared = true
			s.broadcast()
		})
	})
}

// wakeDependencies wakes them side by side, and waits for their conditions.
func (s *Service) wakeDependencies(ctx context.Context, r *run) error {
	var needed []Dependency
	var terms loan
	s.locked(func() { needed, terms, ctx = s.needed(s.container.State), s.terms(), s.asDependent(ctx) })

	group, groupCtx := errgroup.WithContext(ctx)
	for _, d := range needed {
		group.Go(func() error {
			status := d.Service.Status()
			if r.adopted && status.Container == provider.Running {
				return nil
			}
			s.locked(func() { s.step(EventWakingDependency, "waking %s", status.Name) })
			_, err := d.Service.lease(groupCtx, demand{goal: goal{condition: d.Condition}, loan: &terms})
			if err != nil && ctx.Err() != nil {
				return fmt.Errorf("%w after %s: dependency %q has not reached %s; look at it, or raise wake_timeout", ErrTimeout, r.timeout, status.Name, d.Condition)
			} else if err != nil {
				return err
			}
			d.Service.locked(d.Service.release) // the hold keeps it awake
			s.locked(func() { s.step(EventDependencyReady, "%s is ready", status.Name) })
			return nil
		})
	}
	return group.Wait()
}

func (s *Service) asDependent(ctx context.Context) context.Context {
	return For(ctx, s.spec.Name+", which depends on it")
}

// resumeDependencies is for a paused app that is about to be stopped, and may
// need them to shut down. Those that follow its stop method are stopped after it.
func (s *Service) resumeDependencies(ctx context.Context) {
	var needed []Dependency
	var terms loan
	s.locked(func() { needed, terms, ctx = s.needed(provider.Paused), s.terms(), s.asDependent(ctx) })
	terms.stopMethod = config.Stop
	for _, d := range needed {
		if d.Service.Status().Container != provider.Paused {
			continue
		}
		// One that fails reports that itself, and the stop has a deadline.
		if _, err := d.Service.lease(ctx, demand{goal: goal{condition: config.Started}, loan: &terms}); err == nil {
			d.Service.locked(d.Service.release)
		}
	}
}

// lendStop has the dependencies that would follow the service into a pause be stopped instead.
func (s *Service) lendStop() {
	for _, d := range s.spec.Dependencies {
		d.Service.locked(func() {
			if l := d.Service.loan; l != nil && l.stopMethod == config.Pause {
				d.Service.loan = &loan{l.idleTimeout, l.wakeTimeout, config.Stop}
				d.Service.lendStop()
			}
		})
	}
}

// needed lists what to wake for a container in the given state. Jobs prepare
// for a start, so past that only what they depend on is needed.
func (s *Service) needed(state provider.State) []Dependency {
	var needed []Dependency
	for _, d := range s.spec.Dependencies {
		if d.Condition != config.Completed || state == provider.Stopped {
			needed = append(needed, d)
		} else {
			d.Service.locked(func() { needed = append(needed, d.Service.needed(state)...) })
		}
	}
	return needed
}
