package tenant

import (
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/state"
	"dormouse/internal/store"
)

// releaseTimeout is how long the uses under way get to finish when their claim is ended.
const releaseTimeout = 5 * time.Second

// release ends the slot's claim, once its uses have had releaseTimeout to finish and its pre_release hooks have
// run. It reserves the container if the workload has an affinity TTL, the hooks succeed, and the container is
// healthy, current and goes to sleep. Otherwise it retires it, and waits for its removal. A hook's failure is
// returned, although the claim has ended. message goes into the event.
func (s *slot) release(message string) error {
	c := s.claim
	if err := s.app.blockFreezes(s.ctx); err != nil {
		return err
	}
	defer s.app.allowFreezes()
	c.closeAndWait()
	w := c.workload()
	hookErr := c.runPreReleaseHooks()

	if w.Pool.AffinityTTL > 0 && c.container.Info().Reusable && hookErr == nil && !c.failing() {
		c.cutOff(ErrReleased)
		if c.putToSleep() == nil {
			return s.reserve(w, message)
		}
	}
	if err := s.recordRetiringAndEnd(); err != nil {
		return err
	}
	s.emit(s.key, event.Released, message, nil)
	if err := s.retireAndAwaitRemoval(); err != nil {
		return fmt.Errorf("the claim has ended, but the rest has to be tried again: %w", err)
	}
	if hookErr != nil {
		return fmt.Errorf("the claim has ended and its files are kept, but %w", hookErr)
	}
	return nil
}

// reserve ends the slot's claim, whose app is asleep, and keeps the container for the workload's affinity TTL. It writes that to
// the database first, and starts the final snapshot if the workload takes one. The caller has blocked freezes. message goes into the event.
func (s *slot) reserve(w *config.Workload, message string) error {
	until := time.Now().Add(w.Pool.AffinityTTL)
	if err := s.Store.Reserve(s.ctx, s.key, s.container.ID, until); err != nil {
		return s.claim.reopen(err)
	}
	s.endClaim(ErrReleased, func() { s.container.Reserve(until) })
	s.app.claim, s.app.stopped = nil, true
	s.emit(s.key, event.Released, message, nil)
	if w.Sync.OnRelease {
		s.State.SyncSoon(s.key, state.OnRelease)
	}
	return nil
}

// expire ends the slot's claim for a limit that it has reached. It cuts the claim's users off, runs the pre_release
// hooks, whose failure stops nothing, writes the expiry to the database, publishes it, and retires the container.
func (s *slot) expire(expiry *ExpiredError) error {
	c := s.claim
	if err := s.app.blockFreezes(s.ctx); err != nil {
		return err
	}
	defer s.app.allowFreezes()
	c.cutOff(expiry)
	_ = c.runPreReleaseHooks() // a failure has been reported, and is no reason to let the claim go on
	if err := s.Store.Expire(s.ctx, s.key, c.container.ID, expiry.Expiry); err != nil {
		return c.reopen(err)
	}
	s.endClaim(expiry, c.container.MarkRetiringRecorded)
	s.emit(s.key, event.Expired, expiry.Error(), nil)
	return s.retire()
}

// displace takes the slot's claim out of its container, keeps the claim's times for the next one, in the
// database and in the slot, and publishes reason. First the uses get releaseTimeout to finish, and the
// pre_release hooks run if the app works. The container is left retiring, and may still be running.
func (s *slot) displace(reason displaceReason) error {
	c := s.claim
	if err := s.app.blockFreezes(s.ctx); err != nil {
		return err
	}
	defer s.app.allowFreezes()
	c.closeAndWait()
	if reason.runsHooks() {
		_ = c.runPreReleaseHooks() // a failure has been reported, and the app is stopped either way
	}
	times := c.currentTimes()
	if err := s.Store.DisplaceClaim(s.ctx, s.key, c.container.ID, times); err != nil {
		return c.reopen(err)
	}
	s.endClaim(errClaimEnding, c.container.MarkRetiringRecorded)
	s.emit(s.key, event.Replaced, reason.String(), nil)
	s.slots.update(func() { s.displaced = times })
	return nil
}

// vacate displaces the slot's claim, if it has one, which waits for its uses and may wake the app for its
// pre_release hooks. It then retires the container, so that the tenant's files are in the cache directory.
func (s *slot) vacate(reason displaceReason) error {
	if s.claim != nil {
		if err := s.displace(reason); err != nil {
			return err
		}
	}
	return s.retire()
}

// releaseDisplaced ends the slot's displaced claim, in the database and in memory, and publishes that with
// message. If the slot still has the old container, it retires that, and waits for its removal.
func (s *slot) releaseDisplaced(message string) error {
	if err := s.Store.EndDisplacedClaim(s.ctx, s.key); err != nil {
		return err
	}
	s.slots.update(func() { s.displaced = store.ClaimTimes{} })
	s.emit(s.key, event.Released, message, nil)
	return s.retireAndAwaitRemoval()
}

// recordRetiringAndEnd records the slot's container as retiring in the database, and then ends the claim,
// without hooks or an event. If the write fails, the claim is opened again.
func (s *slot) recordRetiringAndEnd() error {
	if err := s.Store.MarkRetiring(s.ctx, s.container.ID); err != nil {
		return s.claim.reopen(err)
	}
	s.endClaim(ErrReleased, s.container.MarkRetiringRecorded)
	return nil
}

// endClaim ends the slot's claim in memory, after its end has been written to the database, and tells the state
// manager how the app's run ended. The claim's users are cut off with cause, and those of its files get
// releaseTimeout to leave. setContainerState then gives the container its next state.
func (s *slot) endClaim(cause error, setContainerState func()) {
	c := s.claim
	s.State.EndRun(s.key, c.outcome())
	c.container.SetService(nil) // first, so that the service's waiters do not take the container for lost
	c.detach(cause)
	c.awaitFileUsers()
	setContainerState()
	s.slots.update(func() { s.claim = nil })
}

// retire stops the container of a slot that has no active claim, and moves the tenant's files out to the local
// copy. The container then leaves the slot, and the pool removes it. It does nothing for a slot without a container.
// If the caller has blocked freezes, that lasts until the container has stopped.
func (s *slot) retire() error {
	c := s.container
	if c == nil {
		return nil
	}
	err := s.stopApp() // files that the app could still write to are not safe to move
	// MoveOut waits for an upload, which may be waiting to freeze the app.
	s.app.allowFreezes()
	if err == nil {
		err = s.State.MoveOut(s.ctx, c.ID, s.owner())
	}
	if err == nil {
		s.slots.update(func() { s.container, s.app = nil, nil })
	}
	c.ReportMoveOut(err)
	return err
}

// stopApp blocks freezes, records the slot's container as retiring, and stops it for good. The caller allows freezes again.
func (s *slot) stopApp() error {
	if err := s.app.blockFreezes(s.ctx); err != nil {
		return err
	}
	// The row has to change first, or else a restart would revive the container without its files.
	if err := s.container.RecordRetiring(s.ctx); err != nil {
		return err
	}
	err := s.container.Stop(s.key.Tenant)
	s.app.claim, s.app.stopped = nil, err == nil
	return err
}

// retireAndAwaitRemoval is retire, and then waits until the pool has removed the container or failed to.
func (s *slot) retireAndAwaitRemoval() error {
	c := s.container
	if err := s.retire(); err != nil || c == nil {
		return err
	}
	return c.AwaitRemoval()
}
