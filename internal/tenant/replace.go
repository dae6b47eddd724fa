package tenant

import (
	"context"
	"errors"
	"time"

	"dormouse/internal/event"
	"dormouse/internal/state"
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

// runsHooks reports whether the app is taken to be working, so that its pre_release hooks run.
func (r displaceReason) runsHooks() bool { return r != containerLost && r != appFailed }

// String returns the message of the event that reports the replacement.
func (r displaceReason) String() string {
	return [...]string{
		workloadChanged:   "the workload has changed",
		movingToPeer:      "it moves to another node",
		restoringSnapshot: "it goes back to a snapshot",
		containerLost:     "its container is gone",
		appFailed:         "its container died, or stayed unhealthy",
	}[r]
}

// replace moves the slot's claim to a new container, where its lifetime goes on.
// If no container is available, the claim stays displaced, and the sweeper tries again.
func (cl *claimer) replace(s *slot, reason displaceReason) error {
	p := s.container.Pool
	if err := cl.releaser.displace(s, reason); err != nil {
		return err
	}
	if reason == workloadChanged {
		cl.snapshotBeforeUpgrade(s)
	}
	return cl.start(s, p, *s.displaced)
}

// replaceFailed replaces the container of an app that has died or stayed unhealthy,
// and lengthens the delay before the next such replacement.
func (cl *claimer) replaceFailed(s *slot) error {
	cl.slots.update(func() {
		if time.Since(s.replaceBackoff.Until) > pool.StableAfter {
			s.replaceBackoff.Record(nil)
		}
		s.replaceBackoff.Record(errors.New(appFailed.String()))
	})
	return cl.replace(s, appFailed)
}

// snapshotBeforeUpgrade gets the state into the sink before a new version of the
// app can change it. The claim goes on whether or not that succeeds in time.
func (cl *claimer) snapshotBeforeUpgrade(s *slot) {
	if !cl.pools.SnapshotsOnRelease(s.key.Pool) || cl.releaser.retire(s) != nil {
		return
	}
	ctx, cancel := context.WithTimeout(cl.ctx, upgradeSnapshotTimeout)
	defer cancel()
	_, _ = cl.State.Sync(ctx, s.key, state.OnRelease) // the state manager reports a failure, and tries again
}

// restartDisplaced gives the slot's displaced claim, if it has one, a new container. It ends the
// claim instead if the workload is gone, or the claim has reached a limit or has been idle too long.
func (cl *claimer) restartDisplaced(s *slot) error {
	if s.displaced == nil {
		return nil
	}
	// This must not wait for the reconciliation, which needs the tenant's lock.
	if err := cl.pools.CheckReconciled(s.key.Pool); err != nil {
		return err
	}
	p := cl.pools.Get(s.key.Pool)
	if p == nil {
		return cl.releaser.releaseDisplaced(s, "its workload is gone")
	}
	w, times := p.Workload(), *s.displaced
	if expiry := exceededLimit(times, &w.Limits); expiry != nil {
		// No container's row has the claim, so there is no container to name.
		if err := cl.Store.Expire(cl.ctx, s.key, "", expiry.Expiry); err != nil {
			return err
		}
		cl.slots.update(func() { s.displaced = nil })
		cl.emit(s.key, event.Expired, expiry.Error(), nil)
		return cl.releaser.retire(s)
	}
	if idle := time.Since(times.Used); reached(idle, w.Pool.IdleTimeout) || reached(idle, w.Pool.FileIdleTTL) {
		return cl.releaser.releaseDisplaced(s, "unused while it had no container")
	}
	return cl.start(s, p, times)
}

// repairClaim gives the slot's claim a new container if it has lost its own. It fails if the slot has no claim, and starts none.
func (cl *claimer) repairClaim(s *slot) error {
	if s.claim != nil && s.container.Info().State == pool.ClaimedLost && s.claim.checkExpiry() == nil {
		return cl.replace(s, containerLost)
	}
	if err := cl.restartDisplaced(s); err != nil || s.claim != nil {
		return err
	}
	return cl.directory.whyNoClaim(cl.ctx, s.key)
}
