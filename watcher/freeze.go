package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/provider"
)

// Freeze calls still while the container executes nothing, and returns how long it paused the container for that.
// A running container is paused and resumed, and a sleeping one is not woken until still has returned.
// Clients notice only a delay, and the idle clock is not affected. Freeze also works after [Service.Remove].
func (s *Service) Freeze(ctx context.Context, still func() error) (paused time.Duration, err error) {
	err = s.engine.withLock(ctx, func() error {
		// The engine is asked, since the container may have been started since it was last seen.
		switch now, err := s.engine.inspect(); {
		case err != nil && !errors.Is(err, provider.ErrNotFound):
			return err
		case now.State == provider.Paused:
			return s.callAndVerifyPaused(still)
		case now.State != provider.Running:
			return still()
		}
		began := time.Now()
		defer func() { paused = time.Since(began) }()
		err := s.engine.callToCompletion(s.engine.runtime.Pause)
		if err == nil {
			err = still()
		}
		// A pause that failed may have taken effect all the same, so the container is resumed in any case.
		if resumeErr := s.engine.callToCompletion(s.engine.runtime.Resume); resumeErr != nil {
			s.recordStrayPause()
			if err == nil {
				s.withLock(func() { s.emitTroubleLocked("could not be resumed after a snapshot", resumeErr) })
			}
		}
		return err
	})
	if err != nil {
		err = fmt.Errorf("freeze the container: %w", err)
	}
	return paused, err
}

// callAndVerifyPaused calls still for a container that was found paused, and fails if the container is running afterwards.
// Somebody else may have resumed it, and a busy Docker still reports a pause for a moment after it has ended.
func (s *Service) callAndVerifyPaused(still func() error) error {
	if err := still(); err != nil {
		return err
	}
	if now, err := s.engine.inspect(); err == nil && now.State == provider.Running {
		return errors.New("it was taken for paused, but runs; the next attempt will pause it")
	}
	return nil
}

// recordStrayPause follows a freeze that could not resume the container. It inspects the container, and ends the run if that
// is paused or cannot be inspected. Then it asks for a refresh, which resumes it. The caller holds the engine lock.
func (s *Service) recordStrayPause() {
	now, err := s.engine.inspect()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		now = s.container
		now.State = provider.Paused
	}
	s.refresh.strayPause = true
	s.applyOutsideChangeLocked(now)
	s.requestRefreshLocked()
}

// undoStrayPause resumes the container, and updates its state, if it is in a pause that dormouse lost track of. That cannot be
// left to the next lease, since clients that already have a lease are waiting for the app. The caller holds the engine lock.
func (s *Service) undoStrayPause(container *provider.Container) error {
	var stray bool
	s.withLock(func() { stray = s.refresh.strayPause && !s.removed })
	if !stray || container.State != provider.Paused {
		return nil
	}
	err := s.engine.callToCompletion(s.engine.runtime.Resume)
	if err == nil {
		container.State = provider.Running
	}
	return err
}
