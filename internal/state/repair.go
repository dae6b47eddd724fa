package state

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"

	"dormouse/internal/event"
	"dormouse/internal/state/snapshot"
	"dormouse/watcher"
)

// repair is damage in the sink that has yet to be repaired from the local copy.
type repair struct {
	// cause is the first error that showed the damage. It is nil if there is nothing to repair.
	cause   error
	objects snapshot.Damage
	// index describes the snapshot that the local copy was based on, in case its manifest is lost. It may be nil.
	index *snapshot.Index
}

// addRepair adds damage to what the next upload has to repair. The caller holds the tenant's file lock.
func (t *tenant) addRepair(cause error, objects snapshot.Damage, index *snapshot.Index) {
	if t.repair.cause == nil {
		t.repair = repair{cause: cause, objects: snapshot.Damage{}}
	}
	maps.Copy(t.repair.objects, objects)
	if t.repair.index == nil {
		t.repair.index = index
	}
}

// requestRepair is addRepair for damage that was found outside an upload: it also
// requests the upload that repairs it. The caller holds the tenant's file lock.
func (t *tenant) requestRepair(cause error, objects snapshot.Damage, index *snapshot.Index) error {
	t.addRepair(cause, objects, index)
	t.schedule.request(OnRepair)
	return t.markForReupload()
}

// markForReupload marks the local copy as unsynced and unverified, and drops its index and any interrupted upload, so that the next
// upload asks the sink what it has, and sends the rest. It needs no disk space. The caller holds the tenant's file lock.
func (t *tenant) markForReupload() error {
	defer t.withMutex(t.schedule.markPendingLocked)
	t.upload = nil // the packs of an interrupted upload may be gone too
	removeErr := t.cacheDir.remove(syncedFile, verifiedFile)
	// The index is emptied rather than removed, since a missing index means that a commit has begun.
	return errors.Join(removeErr, ignoreMissing(os.Truncate(t.cacheDir.path(indexFile), 0)))
}

// finishRepair ends the pending repair, if there is one, after an upload. It repairs the older snapshots from intact,
// which is the snapshot of the local copy, reads them back, and records the damage that is left. It also restores the
// tenant's entry in the tenant list, and publishes an event. The caller holds the tenant's file lock.
func (r *remoteCopy) finishRepair(ctx context.Context, head snapshot.Head, intact *snapshot.Index) error {
	t := r.tenant
	if t.repair.cause == nil {
		return nil
	}
	if len(t.repair.objects) > 0 {
		head, doubtful, err := r.repo.Repair(ctx, head, t.repair.objects, intact, t.repair.index)
		if err != nil {
			return fmt.Errorf("mend the older snapshots: %w", err)
		}
		report, err := r.repo.Verify(ctx, head, doubtful, t.progressReporter(Verifying))
		if err != nil {
			return fmt.Errorf("read the older snapshots back: %w", err)
		}
		r.rememberHead(head, intact.ID)
		r.damage.set(t.key, damageIn(report))
	}
	if err := r.storage.tenantList.addIfMissing(ctx, t.key.Tenant); err != nil {
		return err
	}
	r.Notify(watcher.Event{Type: event.Repaired, Service: t.key.String(), Message: "uploaded again what the sink had lost; look for an expiry rule or a failing disk", Err: t.repair.cause})
	t.repair = repair{}
	return nil
}
