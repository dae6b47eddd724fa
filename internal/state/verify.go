package state

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// Verification is what [Manager.Verify] has found.
type Verification struct {
	// Snapshots and Bytes count what was read back.
	Snapshots int
	Bytes     int64
	// Repaired describes the damage that has been repaired. It is empty if there was none.
	Repaired string
	// Damage is what could not be repaired.
	Damage Damage
}

// findings is the result of reading all of a tenant's snapshots back once.
type findings struct {
	snapshot.Report
	head snapshot.Head
	// lost is why the head does not have the tenant's latest snapshot, if it does not.
	lost error
}

// problem returns one thing that was found to be wrong, or nil.
func (f findings) problem() error {
	if f.lost != nil {
		return f.lost
	}
	return f.Objects.Err()
}

// whyNotRestorable returns the error that a claim would get if it needed the tenant's state from the sink, or nil.
func (f findings) whyNotRestorable() error {
	if f.lost != nil {
		return f.lost
	}
	return withDamageAdvice(f.Snapshots[f.head.Current], withoutCopyAdvice)
}

// Verify reads all of a tenant's snapshots back from the sink, repairs what it can from the local copy, and records the rest as the
// tenant's damage, which is no error. It also restores a lost head or tenant list entry. The tenant goes on working meanwhile.
func (m *Manager) Verify(ctx context.Context, key store.Key) (result Verification, err error) {
	err = m.withoutPruning(key, func(r *remoteCopy) error {
		defer r.tenant.clearVerifyProgress()
		if err := r.storage.identifySink(ctx, forReading); err != nil {
			return err
		}
		found, err := r.readAllSnapshots(ctx)
		if err != nil {
			return err
		}
		if problem := found.problem(); problem != nil && r.tenant.hasLocalCopy() {
			damagedBefore := len(found.Snapshots)
			if found, err = r.repairAndReadAgain(ctx, found); err != nil {
				return fmt.Errorf("%w; and to mend that failed: %w", problem, err)
			}
			if found.problem() == nil || len(found.Snapshots) < damagedBefore {
				result.Repaired = problem.Error()
			}
		}
		result.Snapshots, result.Bytes, result.Damage = len(found.head.Snapshots), found.Bytes, damageIn(found.Report)
		if lost := found.whyNotRestorable(); lost != nil && !r.tenant.hasLocalCopy() {
			result.Damage.Lost = lost.Error()
		}
		m.damage.set(key, result.Damage)
		if found.head.Current == "" {
			return nil
		}
		return r.storage.tenantList.addIfMissing(ctx, key.Tenant)
	})
	return result, err
}

// verifySoon runs [Manager.Verify] in the background, after another operation has met damage.
func (m *Manager) verifySoon(key store.Key) {
	m.background.Go(func() { _, _ = m.Verify(m.background.Context(), key) }) // a failure leaves it to the next verification
}

// repairAndReadAgain repairs the damage in found from the local copy, and then reads all the snapshots back again.
func (r *remoteCopy) repairAndReadAgain(ctx context.Context, found findings) (findings, error) {
	t := r.tenant
	err := t.withLock(ctx, func() error {
		rec, err := t.cacheDir.record()
		if err != nil || !t.hasLocalCopy() {
			return err
		}
		return t.requestRepair(found.problem(), found.Objects, t.cacheDir.index(rec, r.storage))
	})
	if err == nil {
		_, err = t.schedule.request(OnRepair).Wait(ctx)
	}
	if err != nil && !errors.Is(err, ErrConflict) { // a snapshot that is aside is in the sink too
		return findings{}, err
	}
	return r.readAllSnapshots(ctx)
}

// readAllSnapshots reads every snapshot back from the sink, and returns what is lost or damaged. It rebuilds the
// head if need be, and marks the local copy's snapshot as verified if it is intact. The caller keeps this node
// from pruning, and does not hold the file lock.
func (r *remoteCopy) readAllSnapshots(ctx context.Context) (f findings, err error) {
	t := r.tenant
	rec, err := t.cacheDir.record() // read before the head, so that the head is not the older of the two
	if err != nil {
		return f, err
	}
	if f.head, err = r.currentHead(ctx); err != nil {
		return f, err
	}
	hasLocalCopy := t.hasLocalCopy()
	if !hasLocalCopy {
		f.lost = r.checkNotLost(ctx, f.head, rec)
	} else if rec.Snapshot != "" && rec.isMissingFrom(f.head) {
		f.lost = errNotInHead(rec.Snapshot)
	}
	if f.lost == nil {
		t.cacheDir.saveHeadIfNone(f.head)
	} else if !isLoss(f.lost) {
		return f, f.lost
	}

	var objects snapshot.Fingerprint
	if _, kept := f.head.Find(rec.Snapshot); kept && hasLocalCopy {
		if _, objects, err = r.repo.Check(ctx, f.head, rec.Snapshot, nil); err != nil {
			return f, err
		}
	}
	var ids []snapshot.ID
	for _, s := range f.head.Snapshots {
		ids = append(ids, s.ID)
	}
	if f.Report, err = r.repo.Verify(ctx, f.head, ids, t.progressReporter(Verifying)); err != nil {
		return f, err
	}
	if objects != "" && f.Snapshots[rec.Snapshot] == nil {
		t.cacheDir.markVerified(objects)
	}
	if len(f.Snapshots) == 0 {
		return f, nil
	}

	// Another node may have pruned or repaired some snapshots meanwhile, which is no damage.
	now, err := r.repo.Head(ctx)
	maps.DeleteFunc(f.Snapshots, func(id snapshot.ID, _ error) bool {
		return r.repo.ManifestKey(now, id) != r.repo.ManifestKey(f.head, id)
	})
	if len(f.Snapshots) == 0 {
		f.Objects = nil
	}
	return f, err
}

// uploadAndReadBack gets the state in the cache directory into the sink, aside if need be, and reads
// it back from there, so that it may be deleted here. The caller holds the tenant's file lock.
func (r *remoteCopy) uploadAndReadBack(ctx context.Context, reason Reason) (err error) {
	t := r.tenant
	if !t.cacheDir.hasState() {
		return nil
	}
	for range 2 { // the second round repairs what the first has found damaged
		result, uploadErr := r.upload(ctx, reason)
		t.schedule.recordOutcome(result, uploadErr)
		if uploadErr != nil && !errors.Is(uploadErr, ErrConflict) {
			return fmt.Errorf("take a snapshot of the present files first: %w", uploadErr)
		}
		if err = r.readBack(ctx); err == nil || t.repair.cause == nil {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("read the snapshot of the present files back first: %w", err)
	}
	return nil
}

// readBack returns nil only if the sink can give back all of the state in the cache directory, which is marked
// as synced. Objects that have been read within verifiedFor are only listed. If some are lost, it requests a
// repair, unless that is another node's task. The caller holds the tenant's file lock.
func (r *remoteCopy) readBack(ctx context.Context) error {
	t := r.tenant
	rec, err := t.cacheDir.record()
	if err != nil {
		return err
	}
	if err := r.storage.checkMappings(t.cacheDir.stateDir()); err != nil {
		return errors.Join(err, t.markForReupload())
	}
	head, err := r.headWithTimeout(ctx)
	if err == nil && rec.isMissingFrom(head) {
		err = errNotInHead(rec.Snapshot)
	}
	mayRepair := !t.leavesRepairToOwner(rec)
	if isLoss(err) && mayRepair {
		return errors.Join(err, t.requestRepair(err, nil, nil))
	} else if err != nil {
		return err
	}

	id := rec.Snapshot
	_, own := head.Find(id)
	if !own {
		id = head.Current // a later owner's snapshot, which descends from ours
	}
	damage, objects, err := r.repo.Check(ctx, head, id, nil)
	if err == nil && len(damage) == 0 && !t.cacheDir.recentlyVerified(objects) {
		var report snapshot.Report
		report, err = r.repo.Verify(ctx, head, []snapshot.ID{id}, t.progressReporter(Verifying))
		damage = report.Objects
	}
	switch {
	case err != nil:
		return err
	case len(damage) > 0 && own && mayRepair:
		return errors.Join(damage.Err(), t.requestRepair(damage.Err(), damage, t.cacheDir.index(rec, r.storage)))
	case len(damage) > 0:
		return damage.Err()
	}
	r.rememberHead(head, id)
	return r.storage.tenantList.addIfMissing(ctx, t.key.Tenant)
}
