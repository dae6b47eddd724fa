package watcher

import (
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
			s.Look() // found paused, it is woken by the next lease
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

// call is for a change that must not be cut short, not even by our own closing.
func (s *Service) call(change func(context.Context, string) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(s.watcher.ctx), engineTimeout)
	defer cancel()
	return change(ctx, s.id)
}
