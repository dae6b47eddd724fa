package tenant

import (
	"context"
	"errors"
	"time"

	"dormouse/internal/event"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
)

// upgradeSnapshotTimeout is how long a claim that moves to a changed workload waits for a snapshot first.
const upgradeSnapshotTimeout = 30 * time.Second

// displaceReason is why a claim leaves its container, to go on in another.
type displaceReason int

const (
	workloadChanged displaceReason = iota
	movingToPeer
	restoringSnapshot
	containerLost
	appFailed
)

// runsHooks reports whether the pre_release hooks run before the move. They need an app that works.
func (r displaceReason) runsHooks() bool { return r != containerLost && r != appFailed }

// String returns the message of the event that reports the move.
func (r displaceReason) String() string {
	return [...]string{
		workloadChanged:   "the workload has changed",
		movingToPeer:      "it moves to another node",
		restoringSnapshot: "it goes back to a snapshot",
		containerLost:     "its container is gone",
		appFailed:         "its container died, or stayed unhealthy",
	}[r]
}

// replace moves the slot's claim to a new container, where its lifetime goes on. For a changed workload that takes snapshots on
// release, it takes one in between. If no container is available, the claim stays displaced, and the sweeper tries again.
func (s *slot) replace(reason displaceReason) error {
	p := s.container.Pool
	if err := s.displace(reason); err != nil {
		return err
	}
	if reason == workloadChanged {
		s.snapshotBeforeUpgrade()
	}
	return s.startClaim(p)
}

// replaceFailed replaces the container of an app that has died or stayed unhealthy, and doubles the delay before the
// next such replacement. That delay starts afresh if the last one ended more than [pool.StableAfter] ago.
func (s *slot) replaceFailed() error {
	s.slots.update(func() {
		if time.Since(s.replaceBackoff.Until) > pool.StableAfter {
			s.replaceBackoff.Record(nil)
		}
		s.replaceBackoff.Record(errors.New(appFailed.String()))
	})
	return s.replace(appFailed)
}

// snapshotBeforeUpgrade retires the old container and gets the state into the sink, before a new version of the app can change
// the state. It does nothing unless the workload takes snapshots on release. The claim goes on whether or not this succeeds in time.
func (s *slot) snapshotBeforeUpgrade() {
	if !s.pools.SnapshotsOnRelease(s.key.Pool) || s.retire() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(s.ctx, upgradeSnapshotTimeout)
	defer cancel()
	_, _ = s.State.Sync(ctx, s.key, state.OnRelease) // the state manager reports a failure, and tries again
}

// restartDisplaced gives the slot's displaced claim, if it has one, a new container. It ends the claim instead if the workload is
// gone, or the claim has reached a limit or has been idle too long. It fails while the pool has yet to be reconciled.
func (s *slot) restartDisplaced() error {
	if !s.isDisplaced() {
		return nil
	}
	// This must not wait for the reconciliation, which needs the tenant's lock.
	if err := s.pools.CheckReconciled(s.key.Pool); err != nil {
		return err
	}
	p := s.pools.Get(s.key.Pool)
	if p == nil {
		return s.releaseDisplaced("its workload is gone")
	}
	w, times := p.Workload(), s.displaced
	if expiry := exceededLimit(times, &w.Limits); expiry != nil {
		// No container's row has the claim, so there is no container to name.
		if err := s.Store.Expire(s.ctx, s.key, "", expiry.Expiry); err != nil {
			return err
		}
		s.slots.update(func() { s.displaced = store.ClaimTimes{} })
		s.emit(s.key, event.Expired, expiry.Error(), nil)
		return s.retire()
	}
	if idle := time.Since(times.Used); reached(idle, w.Pool.IdleTimeout) || reached(idle, w.Pool.FileIdleTTL) {
		return s.releaseDisplaced("unused while it had no container")
	}
	return s.startClaim(p)
}

// repairClaim is continueClaim for an operation that starts no new claim. It fails if the slot is left without a claim.
func (s *slot) repairClaim() error {
	if err := s.continueClaim(byRequest); err != nil || s.claim != nil {
		return err
	}
	return s.whyNoClaim()
}
