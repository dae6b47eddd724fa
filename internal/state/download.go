package state

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"

	"dormouse/internal/durable"
	"dormouse/internal/event"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/disk"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/watcher"
)

// fetch brings the cache directory up to date: it writes this node's epoch to the head, and downloads the current
// snapshot unless the local copy descends from that. An outdated copy is uploaded before it is replaced, and one that
// the sink lacks is marked for an upload. A copy that no other node can have overtaken is kept if the sink fails. A new
// tenant is left without files, and a loss is recorded as damage. The caller holds the tenant's file lock.
func (r *remoteCopy) fetch(ctx context.Context) error {
	t := r.tenant
	rec, err := t.cacheDir.record()
	if err != nil {
		return err
	}
	cached, epoch := t.cacheDir.hasState(), t.epoch()
	// A tenant with a local copy works while its sink is unreachable, unless another node may have served it since.
	sinkOptional := cached && epoch <= rec.Epoch
	var head snapshot.Head
	if sinkOptional {
		head, err = r.headWithTimeout(ctx)
	} else {
		head, err = r.readOrRebuildHead(ctx, rec)
	}
	switch {
	case sinkOptional && errors.Is(err, snapshot.ErrDamaged):
		return t.markForReupload()
	case sinkOptional && err != nil:
		return context.Cause(ctx)
	case err != nil:
		return fmt.Errorf("look for a snapshot: %w", err)
	}
	if cached && head.Current != "" && t.isBehindCluster(rec) {
		if err := r.checkNotRolledBack(head); err != nil {
			return err // another node has the only copy of the latest state
		}
	}
	switch {
	case cached && !t.descendsFrom(head, rec):
		return r.replaceLocalCopy(ctx)
	case !cached:
		if err := r.checkNotLost(ctx, head, rec); err != nil {
			return r.damage.recordIfLoss(t.key, err)
		}
	}
	head, err = r.fence(ctx, head, epoch)
	switch {
	case errors.Is(err, sink.ErrConflict):
		return r.fetch(ctx) // the previous owner has just committed its last snapshot
	case err != nil:
		return err
	case !cached:
		return r.download(ctx, head)
	case rec.isMissingFrom(head):
		return t.markForReupload()
	}
	return nil
}

// replaceLocalCopy replaces an outdated local copy with the current snapshot. It first makes
// sure that the sink has the old files too. The caller holds the tenant's file lock.
func (r *remoteCopy) replaceLocalCopy(ctx context.Context) error {
	if err := r.uploadAndReadBack(ctx, OnRetry); err != nil {
		return fmt.Errorf("the sink has newer files; %w", err)
	}
	if err := r.tenant.deleteStateForDownload(); err != nil {
		return r.Cache.ExplainFullDisk(err, cache.MetadataCommit)
	}
	return r.fetch(ctx)
}

// deleteStateForDownload records that a download has to follow, and deletes the state in the
// cache directory. The caller holds the tenant's file lock, and has read that state back from the sink.
func (t *tenant) deleteStateForDownload() error {
	if err := t.editRecord(func(rec *record) { rec.AwaitsDownload = true }); err != nil {
		return err
	}
	return t.Local.deleteState(t.cacheDir)
}

// download has the cache make room for the tenant, and restores the head's current snapshot, if there is one, to
// the cache directory. It then records the tenant as synced, and publishes an event. A damaged snapshot is
// recorded as the tenant's loss. The caller holds the tenant's file lock.
func (r *remoteCopy) download(ctx context.Context, head snapshot.Head) error {
	t := r.tenant
	current, exists := head.Find(head.Current)
	done, err := r.Cache.Admit(ctx, t.key, current.Bytes)
	if err != nil {
		return err
	}
	defer done()
	if !exists {
		return t.cacheDir.remove(mergeBasesFile) // the bases of files that are gone would keep the plain files from being pulled
	}
	if err := r.storage.downloads.Acquire(ctx); err != nil {
		return err
	}
	defer r.storage.downloads.Release()

	began, restored := time.Now(), r.Local.newScratchPath()
	defer disk.RemoveAll(restored) //nolint:errcheck // the next start removes what is left
	index, err := r.repo.LoadIndex(ctx, head, current.ID)
	if err == nil {
		err = r.repo.Restore(ctx, index, restored, t.progressReporter(Downloading))
	}
	if err != nil {
		err = fmt.Errorf("restore the snapshot %s: %w", current.ID, r.Cache.ExplainFullDisk(err, cache.PrepareStep))
		return r.damage.recordIfLoss(t.key, withDamageAdvice(err, withoutCopyAdvice))
	}
	if index.SkippedXattrs > 0 {
		r.Log.Warn("restored a tenant without the capabilities and other attributes that only root may set; its snapshot still has them",
			"tenant", t.key.Tenant, "pool", t.key.Pool, "snapshot", current.ID, "count", index.SkippedXattrs)
	}
	if err := r.installRestored(restored, head, index); err != nil {
		return r.Cache.ExplainFullDisk(err, cache.MetadataCommit)
	}
	r.rememberHead(head, current.ID)
	r.Cache.Changed(t.key)
	t.schedule.recordOutcome(Result{Snapshot: current.ID}, nil)
	r.Notify(watcher.Event{
		Type: event.Restored, Service: t.key.String(), Figures: map[string]int64{"restored_bytes": current.Bytes},
		Message: fmt.Sprintf("%s: %s, %s, in %s", current.ID, english.Plural(current.Files, "path", ""), formatSize(current.Bytes), time.Since(began).Round(time.Millisecond)),
	})
	return nil
}

// installRestored makes the directory restored, which has the files of index, the tenant's local copy, marked as
// synced. It writes the metadata files first: if a crash leaves them without the state, they have no effect.
func (r *remoteCopy) installRestored(restored string, head snapshot.Head, index *snapshot.Index) error {
	dir := r.tenant.cacheDir
	if err := r.Local.makeCacheDir(dir); err != nil {
		return err
	}
	before, err := dir.record()
	if err != nil {
		return err
	}
	setup, err := dir.restoreNotes(index.Notes)
	if err != nil {
		return err
	}
	// No snapshot has the files of a mapping that only downloads.
	setup.Incomplete = setup.Incomplete || slices.ContainsFunc(r.storage.Mappings, isDownloadOnly)
	rec := record{
		Snapshot: index.ID, Generation: head.Generation, Epoch: head.Epoch,
		SettingsKey: r.storage.settingsKey, Ancestors: before.Ancestors, pendingSetup: setup,
	}
	if err := dir.setAccess(index.Root); err != nil {
		return err
	}
	if err := dir.setRecord(rec); err != nil {
		return err
	}
	if err := dir.markSynced(r.storage); err != nil {
		return err
	}
	_ = index.Write(dir.path(indexFile)) // it only saves time
	if err := os.Rename(restored, dir.stateDir()); err != nil {
		return err
	}
	return durable.SyncDir(string(dir))
}
