package watcher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

const (
	// engineTimeout bounds a call to the engine that has no reason to be slow.
	engineTimeout = 30 * time.Second
	// lookRetryPause follows a look that has failed: the hint will not come again.
	lookRetryPause = 5 * time.Second
)

// Look has the service ask the engine about its container, in the background.
// Call it on any hint that the container has changed.
func (s *Service) Look() { s.locked(s.look) }

func (s *Service) look() {
	s.stale = true
	if s.looking {
		return
	}
	s.looking = true
	s.watcher.spawn(func() {
		for again := true; again; {
			err := s.withEngine(s.watcher.ctx, s.refresh)
			s.locked(func() {
				if s.lookAgain != nil {
					s.lookAgain.Stop()
				}
				if err != nil && !errors.Is(err, provider.ErrNotFound) && !s.gone {
					s.lookAgain = time.AfterFunc(lookRetryPause, s.Look)
				}
				again = s.stale && s.watcher.ctx.Err() == nil
				s.looking = again
			})
		}
	})
}

// refresh applies what the engine says now. The engine lock is held.
func (s *Service) refresh() error {
	s.locked(func() { s.stale = false })
	stream := s.stream()
	container, err := s.inspect()
	if err != nil {
		s.seenUnder.Store(0)
		return err
	}
	err = s.thawLate(&container)
	s.locked(func() { s.observe(container) })
	s.seenUnder.Store(stream)
	return err
}

func (s *Service) inspect() (provider.Container, error) {
	ctx, cancel := context.WithTimeout(s.watcher.ctx, engineTimeout)
	defer cancel()
	return s.runtime.Inspect(ctx, s.containerID())
}

func (s *Service) withEngine(ctx context.Context, call func() error) error {
	if err := s.engine.Acquire(ctx); err != nil {
		return err
	}
	defer s.engine.Release()
	return call()
}

// observe brings the service in line with what somebody else did to its container.
func (s *Service) observe(container provider.Container) {
	before := s.container
	s.remember(container)
	if s.gone || s.state == Stopping || s.run != nil && !s.run.up {
		return // the goroutine in charge will see to it
	}
	running := container.State == provider.Running
	if running && before.State == provider.Running && container.Continues(&before) {
		return
	}
	if s.run != nil {
		s.interrupted()
	}
	if running {
		s.loan = nil
		s.emit(Event{Type: EventFoundAwake, Message: "found running"})
		s.adopt()
	}
	s.disarm() // it may have been paused, or stopped
	s.settle()
}

// remember stores the engine's view, and forgets addresses that it outdates.
func (s *Service) remember(container provider.Container) {
	before := s.container
	s.container, s.mayBeRunning = container, false
	s.noteHealthLocked()
	if before.State == provider.Paused && container.State != provider.Paused {
		s.frozen = false
	}
	moved := !reflect.DeepEqual(container.Networks, before.Networks) || !reflect.DeepEqual(container.Published, before.Published)
	sameRun := container.State != provider.Stopped && container.Continues(&before)
	if moved || !sameRun {
		s.proven = nil
	}
	if r := s.run; moved && sameRun && r != nil && r.up {
		for g := range maps.Clone(r.checks) {
			if g.route != nil {
				s.dropCheck(g)
				s.ask(g)
			}
		}
	}
	s.followReplicas()
}

// adopt takes on a container that is running already.
func (s *Service) adopt() {
	s.beginRun(&run{
		began: time.Now(), timeout: s.spec.Sleep.WakeTimeout,
		adopted: true, up: true, prepared: len(s.spec.Dependencies) == 0, wokenBy: cmp.Or(s.spec.StartedBy, "something other than dormouse"),
	})
	s.trimGroup()
	// The idle clock waits for these, so that an app is not stopped as it boots.
	for _, route := range s.spec.Routes {
		s.ask(goal{route: route})
	}
	switch {
	case len(s.spec.Routes) > 0:
	case s.container.Healthcheck != nil && s.spec.Sleep.IdleTimeout > 0:
		s.ask(goal{condition: config.Healthy})
	default:
		s.ask(goal{condition: config.Started})
	}
}

// interrupted ends a run whose container has exited, restarted or been paused.
func (s *Service) interrupted() {
	c := s.container
	job := s.run.checks[goal{condition: config.Completed}] != nil
	awaited := job || s.state == Starting && (!s.run.adopted || s.waiting > 0)
	switch {
	case c.State == provider.Paused:
		s.emit(Event{Type: EventFoundAsleep, Message: "found paused"})
	case job && c.State == provider.Stopped && c.ExitCode == 0:
		s.completed = true
		s.succeed()
	case awaited && c.State == provider.Stopped:
		s.fail(&ExitError{Code: c.ExitCode})
		return
	case awaited:
		s.fail(errors.New("restarted while starting; see its log"))
		return
	case c.State == provider.Stopped:
		s.history.crashes++
		s.emit(Event{Type: EventFoundAsleep, Message: fmt.Sprintf("found stopped, with exit code %d", c.ExitCode)})
	default: // restarted before we could see it stopped
		s.history.crashes++
	}
	s.endRun()
	s.enter(Napping)
}
