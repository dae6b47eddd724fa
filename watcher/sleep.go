package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// sleepRetryPause is the least time between a failed attempt to sleep and the next.
const sleepRetryPause = 5 * time.Second

var errAutoRemove = errors.New("it was started with --rm, so a stop would delete it with its anonymous volumes; create it without --rm, or set its stop_method to pause")

// Sleep puts the service to sleep now, and returns when it sleeps. It fails
// with [ErrBusy] while a lease is out.
func (s *Service) Sleep(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.sleepNow(ctx); err != nil {
		return fmt.Errorf("put %q to sleep: %w", s.spec.Name, err)
	}
	return nil
}

func (s *Service) sleepNow(ctx context.Context) error {
	switch {
	case s.state == Stopping:
	case s.run == nil && s.container.State != provider.Running:
		return nil
	case s.leases > 0:
		return fmt.Errorf("%w (requests, connections and services that depend on it: %d); try again when they are done", ErrBusy, s.leases)
	case s.run != nil && !s.run.up:
		return fmt.Errorf("%w: it is being started; try again in a moment", ErrBusy)
	default:
		if end, during := s.hoursEnd(); during {
			s.risenFor = end // if it was in use as they began, they have yet to be noticed
		}
		s.weigh()
		s.beginSleep("asked to sleep", false)
	}
	for s.state == Stopping {
		if s.gone {
			return ErrGone
		}
		if err := s.wait(ctx); err != nil {
			return err
		}
	}
	return s.sleepErr
}

// beginSleep stops the container in the background. Leases queue from now on.
// A deep sleep is never a mere pause.
func (s *Service) beginSleep(reason string, deep bool) {
	settings := s.spec.Sleep
	if settings.StopMethod = s.terms().stopMethod; deep && settings.StopMethod == config.Pause {
		settings.StopMethod = config.Stop
		s.lendStop()
	}
	if s.pausedForSafety && !s.pauseReported {
		s.pauseReported = true
		s.emit(Event{Type: EventTrouble, Message: "paused in place of stopped", Err: errAutoRemove})
	}
	s.endRun()
	s.emit(Event{Type: EventStopping, Message: reason})
	s.enter(Stopping)
	s.watcher.spawn(func() {
		if deep {
			ctx, cancel := context.WithTimeout(s.watcher.ctx, engineTimeout)
			s.resumeDependencies(ctx)
			cancel()
		}
		// This fails only when the watcher closes, which frees the waiters too.
		_ = s.withEngine(s.watcher.ctx, func() error {
			container, err := s.putDown(settings, deep)
			s.locked(func() { s.wentDown(container, err) })
			return nil
		})
	})
}

// putDown returns the container as it is afterwards. The engine lock is held.
func (s *Service) putDown(settings config.Sleep, deep bool) (c provider.Container, err error) {
	s.locked(func() { c = s.container })
	if c.State == provider.Stopped || c.State == provider.Paused && !deep {
		return c, nil
	}
	ctx, cancel := context.WithTimeout(s.watcher.ctx, settings.StopTimeout+engineTimeout)
	defer cancel()

	after := provider.Stopped
	if settings.StopMethod == config.Pause {
		after, err = provider.Paused, s.runtime.Pause(ctx, s.containerID())
	} else {
		if settings.StopMethod == config.Kill && settings.StopSignal == "" {
			settings.StopSignal = "SIGKILL"
		}
		if c.State == provider.Paused {
			_ = s.runtime.Resume(ctx, s.containerID()) // so that it can take the signal; if not, the stop kills it
		}
		err = s.stop(ctx, settings.StopSignal, settings.StopTimeout)
	}
	if err == nil {
		c.State = after
	} else if now, lookErr := s.inspect(); lookErr == nil {
		c = now
	}
	return c, err
}

// stop stops the container, and reports if that took a kill. The engine lock is held.
func (s *Service) stop(ctx context.Context, signal config.Signal, grace time.Duration) error {
	began := time.Now()
	if err := s.runtime.Stop(ctx, s.containerID(), signal, grace); err != nil {
		return err
	}
	if signal == "SIGKILL" || time.Since(began) < grace {
		return nil
	}
	// It may have exited by itself at the last moment. If the engine cannot tell, a kill is likelier.
	const killedCode, unknownCode = 128 + 9, -1
	if c, err := s.inspect(); err == nil && c.ExitCode != killedCode && c.ExitCode != unknownCode {
		return nil
	}
	cause := fmt.Errorf("it had not exited %s after its stop signal; make it exit on that signal, or raise stop_timeout", grace)
	s.locked(func() { s.emit(Event{Type: EventTrouble, Message: "killed", Err: cause}) })
	return nil
}

func (s *Service) wentDown(container provider.Container, err error) {
	container.Healthy = container.Healthy && err != nil
	s.remember(container)
	wanted := s.wanted
	s.sleepErr, s.wanted, s.frozen = nil, nil, false
	switch {
	case s.gone:
	case container.State == provider.Running:
		s.proven = nil // the engine may have got half way
		s.frozen = s.terms().stopMethod == config.Pause
		s.sleepErr, s.sleepRetry = err, time.Now().Add(sleepRetryPause)
		s.emit(Event{Type: EventTrouble, Message: "could not be put to sleep", Err: err})
		s.adopt()
	default:
		s.loan = nil
		napping := Event{Type: EventNapping, Message: string(container.State)}
		if freed := s.freed(); freed > 0 {
			napping.Figures = map[string]int64{"memory_bytes": freed}
		}
		if s.emit(napping); err != nil {
			s.sleepRetry = time.Now().Add(sleepRetryPause) // it may be due for a stop still
		}
		if wanted == nil || s.beginWake(*wanted) != nil {
			s.enter(Napping)
		} else {
			s.ask(s.followRouteLocked(wanted.goal))
		}
	}
}

// freed returns the memory that the service's sleep has given back, as far as that is known.
func (s *Service) freed() int64 {
	if s.container.State != provider.Stopped || s.run != nil {
		return 0
	}
	return s.memory
}
