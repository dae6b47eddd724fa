package state

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"dormouse/internal/durable"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// These end the errors about lost or damaged snapshots, and say what the operator can do.
const (
	startEmptyAdvice  = `start it without its files, with "dormouse tenant claim --start-empty"`
	withoutCopyAdvice = `put the object back from a backup, or choose an older snapshot with "dormouse tenant restore"`
	verifyAdvice      = `"dormouse tenant verify" mends what the local copy can, and tells which snapshots are whole`
)

// errSinkReplaced is a loss that may end when a disk is mounted.
var errSinkReplaced = fmt.Errorf("%w, since an empty or another sink is in the place of the pool's own", ErrSnapshotsLost)

// withDamageAdvice appends advice to err if that reports a damaged snapshot. It returns any other error unchanged.
func withDamageAdvice(err error, advice string) error {
	if errors.Is(err, snapshot.ErrDamaged) {
		return fmt.Errorf("%w; %s", err, advice)
	}
	return err
}

// isLoss reports whether an error says that the sink cannot give a tenant's state back.
func isLoss(err error) bool {
	return errors.Is(err, ErrSnapshotsLost) || errors.Is(err, snapshot.ErrDamaged)
}

// errNotInHead returns the error for a snapshot that the head lacks, while there is a local copy to repair that from.
func errNotInHead(id snapshot.ID) error { return fmt.Errorf("%w, %s", ErrSnapshotsLost, id) }

// errSnapshotLost returns the error for a latest snapshot that is not at
// its place in the sink, with advice for the operator.
func errSnapshotLost(place string, id snapshot.ID) error {
	return fmt.Errorf("%w: %s is not under %s; put it back or correct sync.sink, or restore an older one, or else %s",
		ErrSnapshotsLost, id, place, startEmptyAdvice)
}

// errNoSnapshot returns the error for a tenant that has had files, and whose head has no current snapshot.
func errNoSnapshot(place string, head snapshot.Head) error {
	if len(head.Snapshots) > 0 {
		return fmt.Errorf(`%w: none of its snapshots is known to be the latest; list them with "dormouse tenant snapshots", and choose one with "dormouse tenant restore"`,
			ErrSnapshotsLost)
	}
	return fmt.Errorf("%w: it has had files, and no snapshot of them is under %s; put back the data directory or the sink, or else %s",
		ErrSnapshotsLost, place, startEmptyAdvice)
}

// checkNotLost fails if restoring from head would start a tenant that has no local
// copy on older files than it has had, or on none. It succeeds for a new tenant.
func (r *remoteCopy) checkNotLost(ctx context.Context, head snapshot.Head, rec record) error {
	t := r.tenant
	if head.Current == "" || rec.isAheadOf(head) {
		if err := r.checkSinkNotReplaced(ctx); err != nil {
			return err
		}
	}
	last, place := t.schedule.record(), r.storage.describePlace(t.key.Tenant)
	switch {
	case head.Current == "" && len(head.Snapshots) > 0:
		return errNoSnapshot(place, head)
	case rec.isAheadOf(head) && rec.Snapshot != "":
		return errSnapshotLost(place, rec.Snapshot)
	case head.Current != "":
		return r.checkNotRolledBack(head)
	case last.Snapshot != "":
		return errSnapshotLost(place, snapshot.ID(last.Snapshot))
	case last.Failures > 0 || rec.Vanished:
		return errNoSnapshot(place, head)
	}
	hasUploaded, err := r.storage.tenantList.contains(ctx, t.key.Tenant)
	if !hasUploaded && err == nil && head.Generation > 0 { // readOrRebuildHead makes a head for objects that have none
		hasUploaded, err = r.repo.HasData(ctx)
	}
	if hasUploaded {
		return errNoSnapshot(place, head)
	}
	return err
}

// checkSinkNotReplaced fails if the tenant is in the database and the pool's sink has
// been replaced, since the tenant's files may then be in the pool's own sink.
func (r *remoteCopy) checkSinkNotReplaced(ctx context.Context) error {
	if known, err := isInDatabase(ctx, r.Store, r.tenant.key); !known {
		return err
	}
	if err := r.storage.identifySink(ctx, forReading); err != nil || !r.storage.isSinkReplaced() {
		return err
	}
	return fmt.Errorf("%w; %s", errSinkReplaced, replacedSinkAdvice(r.storage.pool))
}

func isInDatabase(ctx context.Context, db *store.Store, key store.Key) (bool, error) {
	rows, err := db.TenantsWithID(ctx, key.Tenant)
	return slices.ContainsFunc(rows, func(row store.Tenant) bool { return row.Key == key }), err
}

// checkNotRolledBack fails if the database knows of a later snapshot than the head's current one, and the head
// lacks it. It passes if the last sync met a conflict, since that snapshot may have been deleted on purpose.
func (r *remoteCopy) checkNotRolledBack(head snapshot.Head) error {
	last := r.tenant.schedule.record()
	id := snapshot.ID(last.Snapshot)
	_, kept := head.Find(id)
	if kept || !id.After(head.Current) || last.State == store.SyncConflict { // a snapshot that was aside may have been deleted
		return nil
	}
	return errSnapshotLost(r.storage.describePlace(r.tenant.key.Tenant), id)
}

// checkNotInRetiredPool fails for a tenant that is new to its pool, if the database has a tenant
// of that id in a retired pool, and this pool may be the retired one under a new name.
func (t *tenant) checkNotInRetiredPool(ctx context.Context) error {
	records := t.poolRecords.all()
	for _, pool := range slices.Sorted(maps.Keys(records)) {
		if !records[t.key.Pool].mayBeRenameOf(records[pool]) {
			continue
		}
		known, err := isInDatabase(ctx, t.Store, store.Key{Pool: pool, Tenant: t.key.Tenant})
		if err != nil {
			return err
		}
		if known {
			return fmt.Errorf("%w, %s; %s, or else %s", ErrOtherPool, pool, retiredPoolAdvice(pool), startEmptyAdvice)
		}
	}
	return nil
}

// checkCurrentObjects fails if a listing of the sink shows that an object of the
// head's current snapshot is missing, or has the wrong size.
func checkCurrentObjects(ctx context.Context, repo snapshot.Repo, head snapshot.Head) error {
	if head.Current == "" {
		return nil
	}
	damage, _, err := repo.Check(ctx, head, head.Current, nil)
	if err != nil {
		return err
	}
	return withDamageAdvice(damage.Err(), withoutCopyAdvice)
}

// syncWithoutLocalCopy is the sync of a tenant that has no local copy: it fails if the sink does not have the
// state either, and records that as damage. It rebuilds the head if need be. A sink that is unreachable is taken
// to have the state. The caller holds the tenant's file lock.
func (r *remoteCopy) syncWithoutLocalCopy(ctx context.Context, rec record) (Result, error) {
	result := Result{Snapshot: rec.Snapshot}
	head, err := r.headWithTimeout(ctx)
	if r.headMayNeedRebuild(head, err, rec) {
		head, err = r.readOrRebuildHead(ctx, rec)
	}
	if err == nil {
		err = r.checkNotLost(ctx, head, rec)
	}
	if err == nil {
		err = checkCurrentObjects(ctx, r.repo, head)
	}
	switch {
	case isUnreachable(err) && ctx.Err() == nil:
		return result, rec.conflictError()
	case err != nil:
		return result, r.damage.recordIfLoss(r.tenant.key, err)
	}
	r.damage.forgetObsolete(r.tenant.key, head, "")
	if !rec.Aside {
		result.Snapshot = head.Current
	}
	return result, rec.conflictError()
}

// StartEmpty gives a tenant an empty state if its own is lost, or is in a pool whose workload is gone. A tenant whose files are
// available keeps them, and they are downloaded if need be. It fails if the sink may only be unreachable or unmounted.
func (m *Manager) StartEmpty(ctx context.Context, key store.Key) error {
	return m.withLockedRemoteCopy(ctx, key, func(r *remoteCopy) error {
		if r.tenant.hasLocalCopy() {
			return nil
		}
		err := r.fetch(ctx)
		if err == nil && !r.tenant.hasLocalCopy() {
			err = r.tenant.checkNotInRetiredPool(ctx)
		}
		if !isLoss(err) && !errors.Is(err, ErrOtherPool) || errors.Is(err, errSinkReplaced) {
			return err
		}
		head, err := r.repo.Head(ctx)
		if err != nil {
			return err
		}
		return r.tenant.makeEmptyState(head)
	})
}

// makeEmptyState gives the tenant an empty local copy that counts as descending from head, and is marked for a sync. It resets
// the tenant's metadata files and sync record, and forgets that it was lost. The caller holds the tenant's file lock.
func (t *tenant) makeEmptyState(head snapshot.Head) error {
	if err := t.Local.makeCacheDir(t.cacheDir); err != nil {
		return err
	}
	if err := t.cacheDir.remove(syncedFile, indexFile, headFile, accessFile, mergeBasesFile); err != nil {
		return err
	}
	if err := t.cacheDir.setRecord(record{Snapshot: head.Current, Generation: head.Generation, Epoch: head.Epoch}); err != nil {
		return err
	}
	if err := os.Mkdir(t.cacheDir.stateDir(), 0o700); err != nil {
		return err
	}
	t.Log.Warn("starting a tenant without its files, as asked", "tenant", t.key.Tenant, "pool", t.key.Pool)
	t.damage.forgetObsolete(t.key, head, "")
	t.Cache.Changed(t.key)
	t.withMutex(func() {
		t.schedule.syncRecord = store.SyncRecord{Errors: t.schedule.syncRecord.Errors}
		t.schedule.markPendingLocked()
	})
	return durable.SyncDir(string(t.cacheDir))
}
