package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/internal/syncx"
	"dormouse/provider"
)

const (
	// enginePatience is how long a wake waits for an engine that is away.
	enginePatience = 10 * time.Second
	engineRetry    = 250 * time.Millisecond
	// maxCorrections bounds how often a wake finds the container in another
	// state than it thought, and tries again.
	maxCorrections = 3
)

func (s *Service) wakeTimeout(l *loan) time.Duration {
	if l != nil {
		return max(s.spec.Sleep.WakeTimeout, l.wakeTimeout)
	}
	return s.spec.Sleep.WakeTimeout
}

// beginWake starts a run for a demand.
func (s *Service) beginWake(d demand) error {
	if s.spec.Obstacle != nil && s.container.State != provider.Running {
		return s.spec.Obstacle
	}
	backoff := max(0, time.Until(s.retryAt))
	if backoff > maxHeldBackoff {
		return &BackoffError{RetryAfter: backoff, Cause: s.failure}
	}
	if s.container.State != provider.Running {
		s.loan = d.loan
	}
	r := &run{began: time.Now().Add(backoff), timeout: s.wakeTimeout(d.loan), preparing: true, wokenBy: d.by.String()}
	s.beginRun(r)
	s.watcher.spawn(func() {
		if err := s.wake(r); err != nil {
			s.locked(func() {
				if s.run == r {
					s.fail(err)
				}
			})
		}
	})
	return nil
}

// wake gets the container running. The run's checks take it from there.
func (s *Service) wake(r *run) error {
	backoff := time.Until(r.began)
	ctx, cancel := s.withWakeTimeout(r)
	defer cancel()
	if err := syncx.Sleep(r.ctx, backoff); err != nil { // the steps below word a timeout
		return err
	}
	if err := s.wakeDependencies(ctx, r); err != nil {
		return err
	}
	if err := s.takePlace(ctx, r); err != nil {
		return err
	}
	err := s.withEngine(ctx, func() error {
		container, err := s.bringUp(ctx)
		if err == nil {
			s.locked(func() { s.cameUp(r, container) })
		}
		return err
	})
	if err != nil && ctx.Err() != nil {
		return fmt.Errorf("%w after %s: the engine has not started the container; look at the engine, or raise wake_timeout", ErrTimeout, r.timeout)
	}
	return err
}

// bringUp starts or resumes the container, whichever it needs, and returns it
// as it then is. The engine lock is held.
func (s *Service) bringUp(ctx context.Context) (c provider.Container, err error) {
	s.locked(func() {
		c = s.container
		if c.State == provider.Paused {
			s.step(EventStarting, "resuming %s", s.spec.Name)
		} else {
			s.step(EventStarting, "starting %s", s.spec.Name)
		}
	})
	giveUp := time.Now().Add(enginePatience)
	for corrections := 0; ; corrections++ {
		assumed := c.State
		var failed error
		switch assumed {
		case provider.Paused:
			if failed = s.runtime.Resume(ctx, s.containerID()); failed == nil {
				c.State = provider.Running // nothing else changes in a pause
				return c, nil
			}
		case provider.Stopped:
			failed = s.runtime.Start(ctx, s.containerID())
		case provider.Running:
		}

		before := c
		if c, err = s.inspectPatiently(ctx, giveUp); err != nil {
			return c, err
		}
		started := assumed == provider.Stopped && (failed == nil || c.Started.After(before.Started))
		// A busy Docker hears of a pause after the resume that ended it. For a
		// moment it then calls the container paused, and cannot resume it.
		stillPaused := assumed == provider.Paused && c.State == provider.Paused
		switch {
		case c.State == provider.Running, c.State == provider.Stopped && started:
			return c, nil
		case (stillPaused || errors.Is(failed, provider.ErrUnavailable)) && time.Now().Before(giveUp):
			if err := syncx.Sleep(ctx, engineRetry); err != nil {
				return c, err
			}
		case failed != nil && c.State == assumed:
			return c, fmt.Errorf("the engine could not start it: %w", failed)
		case corrections >= maxCorrections:
			return c, errors.New("something else keeps stopping or pausing it")
		}
	}
}

func (s *Service) inspectPatiently(ctx context.Context, giveUp time.Time) (provider.Container, error) {
	for {
		c, err := s.runtime.Inspect(ctx, s.containerID())
		if errors.Is(err, provider.ErrNotFound) {
			return c, ErrGone
		}
		if !errors.Is(err, provider.ErrUnavailable) || time.Now().After(giveUp) || syncx.Sleep(ctx, engineRetry) != nil {
			return c, err
		}
	}
}

// cameUp hands a started container to the run's checks. It may have exited already.
func (s *Service) cameUp(r *run, container provider.Container) {
	s.remember(container)
	if s.run != r {
		return
	}
	r.up, r.prepared = true, true
	s.step(EventContainerWoke, "%s is running", s.spec.Name)
	s.step(EventWaitingReady, "waiting for %s to answer", s.spec.Name)
	for g, c := range r.checks {
		s.launch(g, c)
	}
	if container.State != provider.Running {
		s.interrupted()
	}
}
