package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/snapshot"
	"dormouse/watcher"
)

// Result is what a sync has done.
type Result struct {
	// Snapshot is the one that has the state. It is an earlier one if nothing had changed.
	Snapshot snapshot.ID
	// Changed counts the paths that differed from the last snapshot.
	Changed  int
	Uploaded int64
	// Frozen is how long the app was stopped.
	Frozen time.Duration
	// unconfirmed is set if nothing had changed, and the sink could not be asked whether it still has the snapshot.
	unconfirmed bool
}

// exchange pulls a live tenant's plain files, and then takes a snapshot. The tenant's lock is held.
func (k *Manager) exchange(ctx context.Context, t *tenant, reason Reason) (Result, error) {
	v, err := k.vaultOf(t.key)
	if err == nil && t.stranded == "" {
		err = t.unsettled()
	}
	if err != nil {
		return Result{}, err
	}
	var pullErr error
	if t.app != nil && (reason == OnInterval || reason == OnRequest || reason == OnRetry) {
		var plain []plainFile
		if plain, pullErr = v.listPlain(ctx, t.key.Tenant); pullErr == nil {
			pullErr = k.pull(ctx, t, v, plain)
		}
	}
	result, err := k.snapshot(ctx, t, v, reason)
	if err == nil && pullErr != nil {
		result.Changed, err = 0, pullErr // no path is pending
	}
	return result, k.Cache.ExplainFullDisk(err, cache.Snapshot)
}

// snapshot gets what has changed into the sink, and what the sink has lost. The tenant's lock is held.
func (k *Manager) snapshot(ctx context.Context, t *tenant, v *vault, reason Reason) (result Result, err error) {
	rec, err := t.home.record()
	if err != nil {
		return result, err
	}
	result.Snapshot = rec.Snapshot
	if !t.hasFiles() {
		return k.checkWithoutFiles(ctx, t, v, rec)
	}
	source, err := k.source(t, v, rec, &result)
	if err != nil {
		return result, err
	}
	if err := v.checkMappings(source.Dir); err != nil {
		return result, err
	}

	index := t.home.index(rec, v)
	markedSynced := t.container == "" && t.home.synced(v)
	if !markedSynced {
		if result.Changed, err = index.Changes(ctx, source); err != nil {
			return result, err
		}
	}
	upToDate := markedSynced || index != nil && result.Changed == 0
	if upToDate {
		if upToDate, err = k.stillInSink(ctx, t, v, rec, index, &result); err != nil {
			return result, err
		}
	}
	if upToDate && markedSynced {
		return result, rec.conflict()
	}

	if !upToDate {
		k.Cache.Changed(t.key)
		k.Cache.Check(ctx, cache.BeforeSnapshot)
		defer k.Cache.Check(ctx, cache.AfterSnapshot)
		var head snapshot.Head
		if head, index, err = k.upload(ctx, t, v, &rec, index, source, reason, &result); err != nil {
			return result, err
		}
		result.Snapshot, t.stamped = index.ID, false
		rec.Snapshot, rec.Terms, rec.AwaitsDownload, rec.Vanished = index.ID, v.terms, false, false
		if err := k.amend(t, func(old *record) { *old = rec }); err != nil {
			return result, fmt.Errorf("the snapshot %s is in the sink, but %w", index.ID, k.Cache.ExplainFullDisk(err, cache.MetadataCommit))
		}
		k.rememberHead(t, head, index.ID)
		if err := k.mendHistory(ctx, t, v, head, index); err != nil {
			return result, err
		}
	}
	if !t.stamped {
		// Only a shortcut. A snapshot leaves the stamps of busy files open, so it is written once more.
		t.stamped = index.Write(t.home.path(indexFile)) == nil && result.Changed == 0
	}
	if t.container == "" {
		err = k.Cache.ExplainFullDisk(t.home.markSynced(v), cache.MetadataCommit)
	}
	return result, cmp.Or(err, rec.conflict())
}

// source describes the tenant's files to a snapshot.
func (k *Manager) source(t *tenant, v *vault, rec record, result *Result) (snapshot.Source, error) {
	notes, err := t.home.notes(rec)
	source := snapshot.Source{
		Dir: k.dirOf(t), Notes: notes, Keep: v.keeps,
		Staging: k.Local.scratch(), Room: k.Cache.FitsTemporarily, Progress: k.progress(t, Uploading),
	}
	if err != nil {
		return source, err
	}
	if t.container != "" {
		source.Root, err = accessTo(k.Local.VolumeDir(t.container, config.StateVolume))
	}
	if t.app != nil {
		source.Freeze = func(ctx context.Context, still func() error) error {
			frozen, err := t.app.Freeze(ctx, still)
			result.Frozen += frozen
			return err
		}
	} else if !source.Root.Mode.IsDir() {
		source.Root, err = t.home.access()
	}
	return source, err
}

// upload returns a head with a snapshot that has the files, and that snapshot's
// index. It notes in rec how the snapshot stands to the head.
func (k *Manager) upload(ctx context.Context, t *tenant, v *vault, rec *record, index *snapshot.Index, source snapshot.Source, reason Reason, result *Result) (snapshot.Head, *snapshot.Index, error) {
	if err := v.uploads.Acquire(ctx); err != nil {
		return snapshot.Head{}, nil, err
	}
	defer v.uploads.Release()
	head, err := k.readHead(ctx, t, v, *rec)
	if err != nil {
		return head, nil, err
	}
	if err := k.enrol(ctx, t, v, head, *rec); err != nil {
		return head, nil, err
	}
	parentID := head.Current
	aside := v.OnClaim && !k.follows(head, t, *rec)
	if aside {
		parentID = rec.Snapshot
	} else if rec.Snapshot != "" && !rec.Aside && rec.isLostFrom(head) {
		rec.Ancestors = rec.Ancestors.with(rec.Snapshot)
	}
	rec.Aside = aside
	index, err = k.beginUpload(ctx, t, v, head, parentID, rec.ifCurrent(index, head))
	if err != nil {
		return head, nil, err
	}
	changed, err := t.upload.Capture(ctx, source)
	if err != nil {
		return head, nil, err
	}
	if !changed && index != nil {
		parent, _ := head.Find(parentID)
		t.upload, result.Changed = nil, 0
		rec.Generation = head.Generation
		rec.Aside = parent.Aside || head.Current == "" // a copy that is merely old is in no conflict
		return head, index, nil
	}

	// If the head moves and we never hear of it, the old index must not say that nothing has changed.
	if err := t.home.remove(indexFile); err != nil {
		return head, nil, err
	}
	if !rec.Aside {
		t.upload.SetStarts(k.starts(t, head))
	}
	summary := snapshot.Summary{Reason: string(reason), Writer: k.Installation, Base: rec.Snapshot, Aside: rec.Aside}
	after, index, err := t.upload.Commit(ctx, summary, k.retention(t, v, head))
	if err != nil {
		return head, nil, err
	}
	t.upload, rec.Generation = nil, after.Generation
	summary, _ = after.Find(index.ID)
	result.Uploaded = summary.Uploaded
	k.announce(t, summary, *result)
	k.prune(ctx, t, v.repo(t.key.Tenant), head, after)
	return after, index, nil
}

// enrol comes before an upload to a sink that may never have seen the tenant. It
// gives the sink an identity if it has none, and puts the tenant on the roster.
func (k *Manager) enrol(ctx context.Context, t *tenant, v *vault, head snapshot.Head, rec record) error {
	if !rec.isLostFrom(head) {
		return nil
	}
	if err := k.identify(ctx, v, forWriting); err != nil {
		return err
	}
	return v.putOnRoster(ctx, t.key.Tenant)
}

// beginUpload sets t.upload to one that builds on what is sound of a parent, or
// goes on with one that broke off. local is the index on disk, which may be nil
// or another snapshot's. It returns the parent's index, or nil if there is none.
func (k *Manager) beginUpload(ctx context.Context, t *tenant, v *vault, head snapshot.Head, parentID snapshot.ID, local *snapshot.Index) (parent *snapshot.Index, err error) {
	repo := v.repo(t.key.Tenant)
	switch _, kept := head.Find(parentID); {
	case !kept:
	case local != nil && local.ID == parentID:
		parent = local
	default:
		parent, err = repo.Load(ctx, head, parentID)
	}
	if errors.Is(err, snapshot.ErrDamaged) {
		t.needsRepair(err, snapshot.Damage{repo.ManifestKey(head, parentID): err}, nil)
	} else if err != nil {
		return nil, err
	}

	if t.upload == nil || t.uploadingTo != v || t.upload.Generation() != head.Generation {
		t.upload, t.uploadingTo = repo.Begin(head, parent), v
	}
	damage, err := t.upload.Check(ctx, t.repair.damage())
	if len(damage) > 0 {
		t.needsRepair(damage.Err(), damage, parent)
	}
	return parent, err
}

func (k *Manager) announce(t *tenant, s snapshot.Summary, result Result) {
	k.Notify(watcher.Event{
		Type: event.Snapshot, Service: t.key.String(),
		Message: fmt.Sprintf("%s on %s: %s changed, %s uploaded", s.ID, s.Reason, english.Plural(result.Changed, "path", ""), sizeOf(s.Uploaded)),
		Figures: map[string]int64{
			"changed_paths": int64(result.Changed), "uploaded_bytes": s.Uploaded, "frozen_microseconds": result.Frozen.Microseconds(),
		},
	})
}

func sizeOf(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// retention keeps every snapshot while an old one is being read.
func (k *Manager) retention(t *tenant, v *vault, head snapshot.Head) config.Retention {
	k.mu.Lock()
	defer k.mu.Unlock()
	if t.readers > 0 {
		return config.Retention{Last: len(head.Snapshots) + 1}
	}
	return v.Retention
}

// prune frees what retention has dropped. A sweep reads every manifest that is
// kept, so a live tenant with a long history has one only now and then.
func (k *Manager) prune(ctx context.Context, t *tenant, repo snapshot.Repo, before, after snapshot.Head) {
	const manifestsPerSnapshot = 4
	kept := len(after.Snapshots)
	if kept > len(before.Snapshots) || t.app != nil && after.Generation%int64(max(1, kept/manifestsPerSnapshot)) != 0 {
		return
	}
	k.sweep(ctx, t, repo, after)
}

func (k *Manager) sweep(ctx context.Context, t *tenant, repo snapshot.Repo, head snapshot.Head) {
	if _, err := repo.Sweep(ctx, head); err != nil && ctx.Err() == nil {
		k.Log.Warn("cannot prune old snapshots yet", "tenant", t.key.Tenant, "pool", t.key.Pool, "error", err)
	}
}
