package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// sleepRetryDelay is the least time between a failed attempt to sleep and the next attempt.
const sleepRetryDelay = 5 * time.Second

var errAutoRemove = errors.New("it was started with --rm, so a stop would delete it with its anonymous volumes; create it without --rm, or set its stop_method to pause")

// sleepState is what a service knows about its current or latest sleep.
type sleepState struct {
	// depth is the index of the deepest step that the service has taken since its container was paused.
	depth int
	// cancelStep, if set, cancels the latest cancellable step.
	cancelStep context.CancelFunc
	// queuedRequest is what a client asked for while the service was Stopping.
	queuedRequest *leaseRequest
	// err is why the last attempt to sleep failed. No attempt is due before retryAt.
	err     error
	retryAt time.Time
	// pausedForSafety is set if the container is paused although its settings ask for a stop. Only the first such pause is reported.
	pausedForSafety, pauseReported bool
	// memory is how many bytes the container used at the last memory sample.
	memory int64
}

// cancelStepLocked cancels the cancellable step that is under way, if there is one.
func (z *sleepState) cancelStepLocked() {
	if z.cancelStep != nil {
		z.cancelStep()
	}
}

// Sleep puts the service to sleep now, by its stop method, and returns when it is asleep. It fails with [ErrBusy] while the
// service has leases, or its container is being started. Timed leases and awake hours neither prevent the sleep nor undo it.
func (s *Service) Sleep(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.sleepNowLocked(ctx); err != nil {
		return fmt.Errorf("put %q to sleep: %w", s.spec.Name, err)
	}
	return nil
}

// sleepNowLocked takes the first sleep step, unless the service is already asleep or
// stopping, and waits for the outcome. It releases the lock while it waits. It fails with [ErrBusy] if the
// service has leases or is being started. Awake hours that are under way do not wake the service again.
func (s *Service) sleepNowLocked(ctx context.Context) error {
	switch {
	case s.state == Stopping:
	case !s.isAwakeLocked():
		return nil
	case s.leases.count > 0:
		return fmt.Errorf("%w (requests, connections and services that depend on it: %d); try again when they are done", ErrBusy, s.leases.count)
	case s.run != nil && !s.run.started:
		return fmt.Errorf("%w: it is being started; try again in a moment", ErrBusy)
	default:
		if end, during := s.spec.awakeHoursEnd(); during {
			s.idle.wokenForHoursUntil = end // if the service was in use when the hours began, no tick has recorded them
		}
		s.sampleMemoryLocked()
		s.beginSleepLocked(0, "asked to sleep")
	}
	for s.state == Stopping {
		if s.removed {
			return ErrGone
		}
		if err := s.awaitChangeLocked(ctx, nil); err != nil {
			return err
		}
	}
	return s.sleep.err
}

// beginSleepLocked takes the sleep step of the given depth in the background. Unless the step is cancellable, it
// ends the run and emits the reason, and the service is Stopping until the step has finished. The first time that a
// container is paused because a stop would delete it, it also emits an [EventTrouble].
func (s *Service) beginSleepLocked(depth int, reason string) {
	settings, step := s.sleepSettingsLocked(), s.sleepStepsLocked()[depth]
	if step.cancellable {
		s.beginCancellableStepLocked(depth, step, settings)
		return
	}
	if s.sleep.pausedForSafety && !s.sleep.pauseReported {
		s.sleep.pauseReported = true
		s.emitTroubleLocked("paused in place of stopped", errAutoRemove)
	}
	s.endRunLocked()
	s.emitLocked(Event{Type: EventStopping, Message: reason})
	s.setStateLocked(Stopping)
	s.watcher.background.Go(func() {
		if step.prepare != nil {
			step.prepare(s, settings)
		}
		// This fails only when the watcher closes, which also fails the leases that are waiting.
		_ = s.engine.withLock(s.watcher.background.Context(), func() error {
			container, err := s.runSleepAction(step, settings)
			s.withLock(func() { s.finishSleepLocked(depth, container, err) })
			return nil
		})
	})
}

// beginCancellableStepLocked runs a step's action in the background, until it is done or
// the service changes its state. A failure is emitted, and the step is not tried again.
func (s *Service) beginCancellableStepLocked(depth int, step sleepStep, settings config.Sleep) {
	s.sleep.cancelStepLocked()
	ctx, cancel := context.WithCancel(s.watcher.background.Context())
	s.sleep.depth, s.sleep.cancelStep = depth, cancel
	s.watcher.background.Go(func() {
		if err := step.action(s, ctx, settings); err != nil && ctx.Err() == nil {
			s.withLock(func() { s.emitTroubleLocked("could not be put to sleep", err) })
		}
	})
	s.reconcileLocked()
}

// runSleepAction runs a step's action, for at most the stop timeout plus engineTimeout, and returns the
// container in the step's state, or as an inspection finds it after a failure. It skips the action if the
// container is stopped, or is paused and the step is the first. The caller holds the engine lock.
func (s *Service) runSleepAction(step sleepStep, settings config.Sleep) (provider.Container, error) {
	container := s.lastSeenContainer()
	if container.State == provider.Stopped || container.State == provider.Paused && step.delay == 0 {
		return container, nil
	}
	ctx, cancel := context.WithTimeout(s.watcher.background.Context(), settings.StopTimeout+engineTimeout)
	defer cancel()
	err := step.action(s, ctx, settings)
	if err == nil {
		container.State = step.state
	} else if actual, inspectErr := s.engine.inspect(); inspectErr == nil {
		container = actual
	}
	return container, err
}

// finishSleepLocked stores the container after a sleep step, whose error err delays the next attempt by sleepRetryDelay. If the
// container still runs, it emits the failure and begins a new run. Otherwise it emits [EventNapping], and the service is Napping,
// or begins to wake at once if a client asked for it during the step. A removed service keeps its state.
func (s *Service) finishSleepLocked(depth int, container provider.Container, err error) {
	if err == nil {
		s.sleep.depth = depth
		container.Healthy = false
	} else {
		s.sleep.retryAt = time.Now().Add(sleepRetryDelay)
	}
	s.storeContainerLocked(container)
	queued := s.sleep.queuedRequest
	s.sleep.err, s.sleep.queuedRequest = nil, nil
	s.refresh.strayPause = false
	switch {
	case s.removed:
	case container.State == provider.Running:
		clear(s.probes.addresses) // the engine may have got half way
		s.refresh.strayPause = s.sleepSettingsLocked().StopMethod == config.Pause
		s.sleep.err = err
		s.emitTroubleLocked("could not be put to sleep", err)
		s.adoptLocked()
	default:
		s.deps.inherited = nil
		napping := Event{Type: EventNapping, Message: string(container.State)}
		if freed := s.freedMemoryLocked(); freed > 0 {
			napping.Figures = map[string]int64{"memory_bytes": freed}
		}
		s.emitLocked(napping)
		if queued != nil && s.beginWakeLocked(*queued) == nil {
			s.ensureCheckLocked(s.spec.currentCondition(queued.readyCondition))
		} else {
			s.setStateLocked(Napping)
		}
	}
}
