package watcher

import (
	"context"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// sleepRetryPause is the least time between a failed attempt to sleep and the next.
const sleepRetryPause = 5 * time.Second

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
		s.beginSleep("asked to sleep")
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

// touch restarts the idle clock for something other than a client. A service
// without a timeout of its own has no reason to outstay its dependents.
func (s *Service) touch() {
	if s.spec.Sleep.IdleTimeout > 0 {
		s.lastUse = time.Now()
	}
}

// bedtime returns when the service is due to sleep, if no lease is out by then.
func (s *Service) bedtime() (at time.Time, due bool) {
	awake := s.state == Ready || s.state == Failed && s.container.State == provider.Running
	if !awake || s.gone || s.spec.Obstacle != nil || s.spec.Sleep.IdleTimeout == 0 && s.loan == nil {
		return at, false
	}
	if at = s.lastUse.Add(s.terms().idleTimeout); at.Before(s.sleepRetry) {
		at = s.sleepRetry
	}
	return at, true
}

// arm sets the idle timer if it is needed and not set. Leases never touch a
// timer that is set: when it fires, it looks at the clock.
func (s *Service) arm() {
	at, due := s.bedtime()
	if !due {
		s.disarm()
	} else if s.idle == nil && s.leases == 0 {
		s.idle = time.AfterFunc(time.Until(at), func() { s.locked(func() { s.doze(false) }) })
	}
}

func (s *Service) disarm() {
	if s.idle != nil {
		s.idle.Stop()
		s.idle = nil
	}
}

// doze begins to sleep if that is due. quiet says that the signal has just been heard.
func (s *Service) doze(quiet bool) {
	s.disarm()
	at, due := s.bedtime()
	switch {
	case s.watcher.ctx.Err() != nil:
	case !due || s.leases > 0 || time.Now().Before(at):
		s.arm()
	case !quiet && s.run != nil && s.run.lastActivity != nil:
		s.consult(s.run)
	case s.spec.Sleep.IdleTimeout == 0:
		s.beginSleep("no longer needed")
	default:
		s.beginSleep(fmt.Sprintf("idle for %s", s.spec.Sleep.IdleTimeout))
	}
}

// beginSleep stops the container in the background. Leases queue from now on.
func (s *Service) beginSleep(reason string) {
	settings := s.spec.Sleep
	settings.StopMethod = s.terms().stopMethod
	s.endRun()
	s.emit(Event{Type: EventStopping, Message: reason})
	s.enter(Stopping)
	s.watcher.spawn(func() {
		// This fails only when the watcher closes, which frees the waiters too.
		_ = s.withEngine(s.watcher.ctx, func() error {
			container, err := s.putDown(settings)
			s.locked(func() { s.wentDown(container, err) })
			return nil
		})
	})
}

// putDown returns the container as it is afterwards. The engine lock is held.
func (s *Service) putDown(settings config.Sleep) (c provider.Container, err error) {
	s.locked(func() { c = s.container })
	if c.State != provider.Running {
		return c, nil
	}
	ctx, cancel := context.WithTimeout(s.watcher.ctx, settings.StopTimeout+engineTimeout)
	defer cancel()

	after := provider.Stopped
	if settings.StopMethod == config.Pause {
		after, err = provider.Paused, s.runtime.Pause(ctx, s.id)
	} else {
		if settings.StopMethod == config.Kill && settings.StopSignal == "" {
			settings.StopSignal = "SIGKILL"
		}
		err = s.runtime.Stop(ctx, s.id, settings.StopSignal, settings.StopTimeout)
	}
	if err == nil {
		c.State = after
	} else if now, lookErr := s.inspect(); lookErr == nil {
		c = now
	}
	return c, err
}

func (s *Service) wentDown(container provider.Container, err error) {
	container.Healthy = container.Healthy && err != nil
	s.remember(container)
	wanted := s.wanted
	s.sleepErr, s.wanted = nil, nil
	switch {
	case s.gone:
	case container.State == provider.Running:
		s.proven = nil // the engine may have got half way
		s.sleepErr, s.sleepRetry = err, time.Now().Add(sleepRetryPause)
		s.emit(Event{Type: EventTrouble, Message: "could not be put to sleep", Err: err})
		s.adopt()
	default:
		s.loan = nil
		s.emit(Event{Type: EventNapping, Message: string(container.State)})
		if wanted == nil || s.beginWake(nil) != nil {
			s.enter(Napping)
		} else {
			s.ask(*wanted)
		}
	}
}
