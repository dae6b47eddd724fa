package watcher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/provider"
)

// Freeze runs still while the container does nothing, and returns how long it
// was paused for that. One that sleeps stays asleep until still returns. Clients
// notice a delay and no more, and the idle clock nothing.
func (s *Service) Freeze(ctx context.Context, still func() error) (paused time.Duration, err error) {
	err = s.withEngine(ctx, func() error {
		// The engine is asked: what we last saw may have been started since.
		switch now, err := s.inspect(); {
		case err != nil && !errors.Is(err, provider.ErrNotFound):
			return err
		case now.State == provider.Paused:
			return cmp.Or(still(), s.stayedPaused())
		case now.State != provider.Running:
			return still()
		}
		began := time.Now()
		defer func() { paused = time.Since(began) }()
		err := s.call(s.runtime.Pause)
		if err == nil {
			err = still()
		}
		// Also after a failed pause, which may have taken effect.
		if thawErr := s.call(s.runtime.Resume); thawErr != nil {
			s.leftFrozen()
			if err == nil {
				s.locked(func() {
					s.emit(Event{Type: EventTrouble, Message: "could not be resumed after a snapshot", Err: thawErr})
				})
			}
		}
		return err
	})
	if err != nil {
		err = fmt.Errorf("freeze the container: %w", err)
	}
	return paused, err
}

// stayedPaused checks a pause that was not the freeze's own. Somebody may have ended
// it, and a busy Docker reports one for a moment after it is over.
func (s *Service) stayedPaused() error {
	if now, err := s.inspect(); err == nil && now.State == provider.Running {
		return errors.New("it was taken for paused, but runs; the next attempt will pause it")
	}
	return nil
}

// leftFrozen holds new clients back from a container that a freeze may have
// left paused, and has the next look resume it. The engine lock is held.
func (s *Service) leftFrozen() {
	now, err := s.inspect()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		now = s.container
		now.State = provider.Paused
	}
	s.frozen = true
	s.observe(now)
	s.look()
}

// thawLate undoes a pause that we have lost track of. It cannot be left to the next
// lease: those who have one are waiting for the app. The engine lock is held.
func (s *Service) thawLate(container *provider.Container) error {
	var frozen bool
	if s.locked(func() { frozen = s.frozen && !s.gone }); !frozen || container.State != provider.Paused {
		return nil
	}
	err := s.call(s.runtime.Resume)
	if err == nil {
		container.State = provider.Running
	}
	return err
}

// call is for a change that must not be cut short, not even by our own closing.
func (s *Service) call(change func(context.Context, string) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(s.watcher.ctx), engineTimeout)
	defer cancel()
	return change(ctx, s.containerID())
}
