package watcher

import (
	"context"
	"fmt"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// sleepStep takes a service to one depth of sleep.
type sleepStep struct {
	// delay is how long after the service's last use the step is due. The first step has none,
	// since it is due at the idle timeout. A later step without a delay is never taken.
	delay time.Duration
	// state is the container's state after the step.
	state provider.State
	// prepare, if set, runs before the action of a step that is not cancellable, without the engine lock.
	prepare func(*Service, config.Sleep)
	// action takes the step. It runs in the background, without the service's lock.
	action func(*Service, context.Context, config.Sleep) error
	// cancellable is set if a lease may cancel the step. Such a step is taken only when the container is
	// already paused: the service stays Napping, and the action's context ends when a wake begins.
	// During any other step the service is Stopping, leases wait, and the action has the engine lock.
	cancellable bool
}

// sleepSteps lists the steps of a service with the given settings, from the lightest sleep
// to the deepest. A step's index is its depth, and is the same for all settings.
func sleepSteps(settings config.Sleep) []sleepStep {
	first := sleepStep{state: provider.Stopped, action: (*Service).stopContainer}
	if settings.Method() == config.Pause {
		first = sleepStep{state: provider.Paused, action: (*Service).pauseContainer}
	}
	return []sleepStep{
		first,
		{delay: settings.StopAfter, state: provider.Stopped, prepare: (*Service).prepareDependenciesForStop, action: (*Service).stopContainer},
	}
}

// includesStop reports whether a service with these steps is stopped sooner or later.
func includesStop(steps []sleepStep) bool {
	return steps[0].state == provider.Stopped ||
		slices.ContainsFunc(steps, func(step sleepStep) bool { return step.delay > 0 && step.state == provider.Stopped })
}

// sleepStepsLocked returns the sleep steps for the settings in force.
func (s *Service) sleepStepsLocked() []sleepStep {
	return s.watcher.sleepSteps(s.sleepSettingsLocked())
}

// nextDelayedStepLocked returns the depth of the step with a delay that the service takes next, and when that
// step is due. Of several overdue steps it returns the deepest. The depth is 0 if no such step is left.
// An eviction makes every step due at once.
func (s *Service) nextDelayedStepLocked() (depth int, at time.Time) {
	paused := s.container.State == provider.Paused
	idleSince := s.idle.lastUse
	if paused && idleSince.IsZero() { // the container was found paused
		idleSince = s.since
	}
	for i, step := range s.sleepStepsLocked() {
		if i <= s.sleep.depth || step.delay == 0 || step.cancellable && !paused {
			continue
		}
		due := idleSince.Add(step.delay)
		if s.membership.isEvictedLocked() {
			due = idleSince
		}
		if depth == 0 || !due.After(latest(at, time.Now())) {
			depth, at = i, due
		}
	}
	return depth, at
}

// dueDepthLocked returns the depth at which an awake service would go to sleep now:
// that of the deepest step whose delay has passed, or else that of the first step.
func (s *Service) dueDepthLocked() int {
	if depth, at := s.nextDelayedStepLocked(); !time.Now().Before(at) {
		return depth
	}
	return 0
}

// pauseContainer is the action of the step that pauses the container.
func (s *Service) pauseContainer(ctx context.Context, _ config.Sleep) error {
	return s.engine.runtime.Pause(ctx, s.engine.containerID())
}

// stopContainer is the action of the steps that stop the container. It resumes a paused container first, so that the app
// can handle the signal. It emits a failure event if the container outlasted its stop timeout and was killed.
func (s *Service) stopContainer(ctx context.Context, settings config.Sleep) error {
	signal, grace := settings.StopSignal, settings.StopTimeout
	if settings.StopMethod == config.Kill && signal == "" {
		signal = "SIGKILL"
	}
	if s.lastSeenContainer().State == provider.Paused {
		_ = s.engine.runtime.Resume(ctx, s.engine.containerID()) // so that it can handle the signal; if this fails, the stop kills it
	}
	began := time.Now()
	if err := s.engine.runtime.Stop(ctx, s.engine.containerID(), signal, grace); err != nil {
		return err
	}
	if signal == "SIGKILL" || time.Since(began) < grace {
		return nil
	}
	// The app may have exited by itself at the last moment. If the engine cannot tell, a kill is likelier.
	const killedCode, unknownCode = 128 + 9, -1
	if c, err := s.engine.inspect(); err != nil || c.ExitCode == killedCode || c.ExitCode == unknownCode {
		cause := fmt.Errorf("it had not exited %s after its stop signal; make it exit on that signal, or raise stop_timeout", grace)
		s.withLock(func() { s.emitTroubleLocked("killed", cause) })
	}
	return nil
}
