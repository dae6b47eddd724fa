package state

import (
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/snapshot"
	"dormouse/watcher"
)

// uploader is one upload of a local copy. The tenant's file lock is held throughout.
type uploader struct {
	tenant *tenant
	remote *remoteCopy
	reason Reason
	// rec is the tenant's record, with the changes that are written once the snapshot is in the sink.
	rec record
	// index describes the snapshot that the local copy is based on. It is nil if that is not known.
	index  *snapshot.Index
	result Result
}

// upload sends the sink what has changed in the local copy, and what the sink has lost. Without a
// local copy, it only checks that the sink has the state. The caller holds the tenant's file lock.
func (r *remoteCopy) upload(ctx context.Context, reason Reason) (Result, error) {
	rec, err := r.tenant.cacheDir.record()
	if err != nil {
		return Result{}, err
	}
	if !r.tenant.hasLocalCopy() {
		return r.syncWithoutLocalCopy(ctx, rec)
	}
	u := &uploader{tenant: r.tenant, remote: r, reason: reason, rec: rec, result: Result{Snapshot: rec.Snapshot}}
	err = u.run(ctx)
	return u.result, err
}

// run takes a snapshot, and finishes any pending repair, unless the sink has the files as they are. It then updates
// the index on disk, and the synced mark if no container has the files. It returns [ErrConflict] if another writer
// has kept the snapshot from becoming current, and fails if the mappings match none of the files.
func (u *uploader) run(ctx context.Context) error {
	t, storage := u.tenant, u.remote.storage
	source, err := u.source()
	if err != nil {
		return err
	}
	if err := storage.checkMappings(source.Dir); err != nil {
		return err
	}

	u.index = t.cacheDir.index(u.rec, storage)
	markedSynced := t.container == "" && t.cacheDir.isSynced(storage)
	if !markedSynced {
		if u.result.Changed, err = u.index.Changes(ctx, source); err != nil {
			return err
		}
	}
	upToDate := markedSynced || u.index != nil && u.result.Changed == 0
	if upToDate {
		if upToDate, err = u.checkStillInSink(ctx); err != nil {
			return err
		}
	}
	if upToDate && markedSynced {
		return u.rec.conflictError()
	}

	if !upToDate {
		t.Cache.Changed(t.key)
		t.Cache.Check(ctx, cache.BeforeSnapshot)
		defer t.Cache.Check(ctx, cache.AfterSnapshot)
		head, err := u.takeSnapshot(ctx, source)
		if err != nil {
			return err
		}
		if err := u.recordSnapshot(head); err != nil {
			return err
		}
		if err := u.remote.finishRepair(ctx, head, u.index); err != nil {
			return err
		}
	}
	if !t.indexIsFresh {
		// The index only saves time. A snapshot leaves out the times of files
		// that were being written, so it is written once more.
		t.indexIsFresh = u.index.Write(t.cacheDir.path(indexFile)) == nil && u.result.Changed == 0
	}
	if t.container == "" {
		if err := t.cacheDir.markSynced(storage); err != nil {
			return t.Cache.ExplainFullDisk(err, cache.MetadataCommit)
		}
	}
	return u.rec.conflictError()
}

// source describes the local copy to the snapshot package: where it is, which files to take, and how to pause the app.
func (u *uploader) source() (snapshot.Source, error) {
	t := u.tenant
	notes, err := t.cacheDir.encodeNotes(u.rec)
	source := snapshot.Source{
		Dir: t.stateDir(), Notes: notes, Keep: u.remote.storage.belongsInSnapshots,
		Staging: t.Local.newScratchPath(), Room: t.Cache.FitsTemporarily, Progress: t.progressReporter(Uploading),
	}
	if err != nil {
		return source, err
	}
	if t.container != "" {
		source.Root, err = readChangedAccess(t.Local.VolumeDir(t.container, config.StateVolume))
	}
	if t.app != nil {
		source.Freeze = func(ctx context.Context, whileFrozen func() error) error {
			frozen, err := t.app.Freeze(ctx, whileFrozen)
			u.result.Frozen += frozen
			return err
		}
	} else if !source.Root.Mode.IsDir() {
		source.Root, err = t.cacheDir.access()
	}
	return source, err
}

// checkStillInSink reports whether the objects of an unchanged copy's snapshot still exist, without reading
// them. If they do, it calls confirmStart, and if not, it notes the repair and marks the copy for another
// upload. A sink that is unreachable is taken to have them.
func (u *uploader) checkStillInSink(ctx context.Context) (bool, error) {
	t, r := u.tenant, u.remote
	head, err := r.headWithTimeout(ctx)
	var damage snapshot.Damage
	if _, kept := head.Find(u.rec.Snapshot); kept {
		damage, _, err = r.repo.Check(ctx, head, u.rec.Snapshot, u.validIndex(head))
	}
	switch {
	case ctx.Err() != nil:
		return false, context.Cause(ctx)
	case isUnreachable(err):
		u.result.unconfirmed = true
		return true, nil
	case err != nil: // the upload rebuilds the head, or says what is wrong with it
	case u.rec.isMissingFrom(head):
		t.addRepair(errNotInHead(u.rec.Snapshot), nil, nil)
	case len(damage) > 0:
		t.addRepair(damage.Err(), damage, u.index)
	default:
		t.cacheDir.saveHeadIfNone(head)
		r.confirmStart(ctx, head, u.rec)
		return true, nil
	}
	return false, t.markForReupload()
}

// validIndex returns u.index, or nil if a repair has rewritten that snapshot in the sink since the index was written.
func (u *uploader) validIndex(head snapshot.Head) *snapshot.Index {
	if head.RewrittenSince(u.rec.Snapshot, u.rec.Generation) {
		return nil
	}
	return u.index
}

// takeSnapshot uploads the files and commits them as a snapshot, unless they equal the parent snapshot. A tenant that is new to
// the sink is first added to the tenant list. It returns the head afterwards, sets u.index to the snapshot that has the files,
// and notes in u.rec whether that is aside, that is, not current because another writer has changed the head.
func (u *uploader) takeSnapshot(ctx context.Context, source snapshot.Source) (snapshot.Head, error) {
	t, r := u.tenant, u.remote
	if err := r.storage.uploads.Acquire(ctx); err != nil {
		return snapshot.Head{}, err
	}
	defer r.storage.uploads.Release()
	head, err := r.readOrRebuildHead(ctx, u.rec)
	if err != nil {
		return head, err
	}
	if u.rec.isMissingFrom(head) { // the sink may never have seen the tenant, or any other
		if err := r.storage.identifySink(ctx, forWriting); err != nil {
			return head, err
		}
		if err := r.storage.tenantList.add(ctx, t.key.Tenant); err != nil {
			return head, err
		}
	}
	parentID := head.Current
	aside := r.storage.OnClaim && !t.descendsFrom(head, u.rec)
	if aside {
		parentID = u.rec.Snapshot
	} else if u.rec.Snapshot != "" && !u.rec.Aside && u.rec.isMissingFrom(head) {
		u.rec.Ancestors = u.rec.Ancestors.with(u.rec.Snapshot)
	}
	u.rec.Aside = aside
	if u.index, err = u.beginOrResume(ctx, head, parentID); err != nil {
		return head, err
	}
	changed, err := t.upload.Capture(ctx, source)
	if err != nil {
		return head, err
	}
	if changed || u.index == nil {
		return u.commit(ctx, head)
	}
	parent, _ := head.Find(parentID)
	t.upload = nil
	u.result.Changed = 0
	u.rec.Generation = head.Generation
	u.rec.Aside = parent.Aside || head.Current == "" // a copy that is merely old is in no conflict
	return head, nil
}

// beginOrResume sets the tenant's upload to one that reuses the undamaged objects of the parent snapshot, or
// keeps an interrupted upload if that is still valid. It adds any damage to the pending repair, and returns the
// parent's index, or nil if there is no readable parent.
func (u *uploader) beginOrResume(ctx context.Context, head snapshot.Head, parentID snapshot.ID) (parent *snapshot.Index, err error) {
	t, r := u.tenant, u.remote
	_, kept := head.Find(parentID)
	if local := u.validIndex(head); kept && local != nil && local.ID == parentID {
		parent = local
	} else if kept {
		parent, err = r.repo.LoadIndex(ctx, head, parentID)
	}
	if errors.Is(err, snapshot.ErrDamaged) {
		t.addRepair(err, snapshot.Damage{r.repo.ManifestKey(head, parentID): err}, nil)
	} else if err != nil {
		return nil, err
	}

	if t.upload == nil || t.uploadStorage != r.storage || t.upload.Generation() != head.Generation {
		t.upload, t.uploadStorage = r.repo.Begin(head, parent), r.storage
	}
	damage, err := t.upload.DropDamaged(ctx, t.repair.objects)
	if len(damage) > 0 {
		t.addRepair(damage.Err(), damage, parent)
	}
	return parent, err
}

// commit adds the captured snapshot to the head, applies retention, and publishes an event. If isSweepDue says
// so, it deletes the objects of the snapshots that were dropped. It returns the new head.
func (u *uploader) commit(ctx context.Context, before snapshot.Head) (after snapshot.Head, err error) {
	t := u.tenant
	// If the commit succeeds but its response is lost, the old index must not say that nothing has changed.
	if err := t.cacheDir.remove(indexFile); err != nil {
		return before, err
	}
	if !u.rec.Aside {
		t.upload.SetStarts(t.updatedStarts(before))
	}
	summary := snapshot.Summary{Reason: string(u.reason), Writer: t.Installation, Base: u.rec.Snapshot, Aside: u.rec.Aside}
	if after, u.index, err = t.upload.Commit(ctx, summary, u.remote.retention(before)); err != nil {
		return before, err
	}
	t.upload = nil
	summary, _ = after.Find(u.index.ID)
	u.rec.Generation, u.result.Uploaded = after.Generation, summary.Uploaded
	t.Notify(watcher.Event{
		Type: event.Snapshot, Service: t.key.String(),
		Message: fmt.Sprintf("%s on %s: %s changed, %s uploaded", summary.ID, summary.Reason, english.Plural(u.result.Changed, "path", ""), formatSize(summary.Uploaded)),
		Figures: map[string]int64{
			"changed_paths": int64(u.result.Changed), "uploaded_bytes": summary.Uploaded, "frozen_microseconds": u.result.Frozen.Microseconds(),
		},
	})
	if u.isSweepDue(before, after) {
		u.remote.sweep(ctx, after)
	}
	return after, nil
}

// isSweepDue reports whether to delete unused objects after a commit that changed the head from before to after,
// which takes a snapshot to have been dropped. A sweep reads every manifest that is kept, so a tenant that is in
// a container and has a long history is swept only now and then.
func (u *uploader) isSweepDue(before, after snapshot.Head) bool {
	const manifestsPerSnapshot = 4
	kept := len(after.Snapshots)
	droppedAny := kept <= len(before.Snapshots)
	return droppedAny && (u.tenant.app == nil || after.Generation%int64(max(1, kept/manifestsPerSnapshot)) == 0)
}

// recordSnapshot writes to the cache directory that the local copy is based on the snapshot of u.index, which is
// in head. It also puts that snapshot in the result, and passes head to rememberHead.
func (u *uploader) recordSnapshot(head snapshot.Head) error {
	t, id := u.tenant, u.index.ID
	t.indexIsFresh = false
	u.result.Snapshot = id
	u.rec.Snapshot, u.rec.SettingsKey = id, u.remote.storage.settingsKey
	u.rec.AwaitsDownload, u.rec.Vanished = false, false
	if err := t.editRecord(func(rec *record) { *rec = u.rec }); err != nil {
		return fmt.Errorf("the snapshot %s is in the sink, but %w", id, t.Cache.ExplainFullDisk(err, cache.MetadataCommit))
	}
	u.remote.rememberHead(head, id)
	return nil
}

// formatSize formats a number of bytes for a message, such as "1.5 MiB".
func formatSize(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
