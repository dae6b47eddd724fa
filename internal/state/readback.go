package state

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/state/snapshot"
)

// uploadAndReadBack gets the state in the cache directory into the sink, aside if need be, and reads
// it back from there, so that it may be deleted here. The caller holds the tenant's lock.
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

// readBack returns nil only if the sink can give back all of the state in the cache directory, which
// is marked as synced. If the sink cannot, it requests a repair. The caller holds the tenant's lock.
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
