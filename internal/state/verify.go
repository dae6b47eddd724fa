package state

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// Verification is what reading a tenant's snapshots back has found.
type Verification struct {
	Snapshots int
	Bytes     int64
	// Mended says what was wrong and has been made good. It is empty if nothing was.
	Mended string
	// Damage is what could not be.
	Damage Damage
}

// audit is one reading of all of a tenant's snapshots.
type audit struct {
	snapshot.Report
	head snapshot.Head
	// lost is why the head does not have the tenant's latest snapshot, if it does not.
	lost error
}

// problem returns one thing that the audit has found wrong, or nil.
func (a audit) problem() error {
	if a.lost != nil {
		return a.lost
	}
	return a.Objects.Err()
}

// Verify reads all of a tenant's snapshots back from the sink, and mends what
// it can from the local copy. The tenant goes on working meanwhile.
func (k *Manager) Verify(ctx context.Context, key store.Key) (result Verification, err error) {
	err = k.reading(key, func(t *tenant, v *vault) error {
		defer k.endVerifying(t)
		if err := k.identify(ctx, v, forReading); err != nil {
			return err
		}
		found, err := k.audit(ctx, t, v)
		if err != nil {
			return err
		}
		if problem := found.problem(); problem != nil && k.HasFiles(key) {
			before := len(found.Snapshots)
			if found, err = k.repairAndAudit(ctx, t, v, found); err != nil {
				return fmt.Errorf("%w; and to mend that failed: %w", problem, err)
			}
			if found.problem() == nil || len(found.Snapshots) < before {
				result.Mended = problem.Error()
			}
		}
		result.Snapshots, result.Bytes, result.Damage = len(found.head.Snapshots), found.Bytes, damageIn(found.Report)
		if lost := found.whyNotRestorable(); lost != nil && !k.HasFiles(key) {
			result.Damage.Lost = lost.Error()
		}
		k.damage.set(key, result.Damage)
		if found.head.Current == "" {
			return nil
		}
		return v.keepOnRoster(ctx, key.Tenant)
	})
	return result, err
}

// verifySoon is Verify in the background, for when something else has come upon damage.
func (k *Manager) verifySoon(key store.Key) {
	k.locked(func() {
		k.spawn(func() { _, _ = k.Verify(k.ctx, key) }) // a failure leaves it to the next verification
	})
}

// endVerifying clears the progress of a read-back that ran without the tenant's lock.
func (k *Manager) endVerifying(t *tenant) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if t.transfer.Direction == Verifying {
		t.transfer = Transfer{}
	}
}

// whyNotRestorable says why a claim could not get the tenant's state from the sink, if it could not.
func (a audit) whyNotRestorable() error {
	if a.lost != nil {
		return a.lost
	}
	return withAdvice(a.Snapshots[a.head.Current], withoutCopyAdvice)
}

// repairAndAudit mends what an audit has found from the local copy, and returns a new audit.
func (k *Manager) repairAndAudit(ctx context.Context, t *tenant, v *vault, found audit) (audit, error) {
	err := k.urgently(ctx, t.key, func(t *tenant) error {
		rec, err := t.home.record()
		if err != nil || !t.hasFiles() {
			return err
		}
		return k.repairSoon(t, found.problem(), found.Objects, t.home.index(rec, v))
	})
	if err == nil {
		_, err = k.Sync(ctx, t.key, OnRepair)
	}
	if err != nil && !errors.Is(err, ErrConflict) { // an aside is in the sink too
		return audit{}, err
	}
	return k.audit(ctx, t, v)
}

// audit needs no lock, since nothing of ours prunes the snapshots while they are being read.
func (k *Manager) audit(ctx context.Context, t *tenant, v *vault) (a audit, err error) {
	rec, err := t.home.record() // before the head, which then is no older
	if err != nil {
		return a, err
	}
	if a.head, err = k.currentHead(ctx, t, v); err != nil {
		return a, err
	}
	local := k.HasFiles(t.key)
	if !local {
		a.lost = k.checkNotLost(ctx, t, v, a.head, rec)
	} else if rec.Snapshot != "" && rec.isLostFrom(a.head) {
		a.lost = errNotInHead(rec.Snapshot)
	}
	if a.lost != nil && !isLoss(a.lost) {
		return a, a.lost
	}

	if a.lost == nil {
		t.home.copyHeadIfNone(a.head)
	}

	repo := v.repo(t.key.Tenant)
	var objects snapshot.Fingerprint
	if _, kept := a.head.Find(rec.Snapshot); kept && local {
		if _, objects, err = repo.Check(ctx, a.head, rec.Snapshot, nil); err != nil {
			return a, err
		}
	}
	var ids []snapshot.ID
	for _, s := range a.head.Snapshots {
		ids = append(ids, s.ID)
	}
	if a.Report, err = repo.Verify(ctx, a.head, ids, k.progress(t, Verifying)); err != nil {
		return a, err
	}
	if objects != "" && a.Snapshots[rec.Snapshot] == nil {
		t.home.markVerified(objects)
	}
	if len(a.Snapshots) == 0 {
		return a, nil
	}

	// Another node may have pruned or mended some meanwhile, which is no damage.
	now, err := repo.Head(ctx)
	maps.DeleteFunc(a.Snapshots, func(id snapshot.ID, _ error) bool { return repo.ManifestKey(now, id) != repo.ManifestKey(a.head, id) })
	if len(a.Snapshots) == 0 {
		a.Objects = nil
	}
	return a, err
}
