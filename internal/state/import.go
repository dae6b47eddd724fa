package state

import (
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"dormouse/internal/state/cache"
	"dormouse/internal/store"
)

// Import merges the files of a tar stream into a tenant's state, in its container or else in its cache directory, which is first
// brought up to date. A file that the tenant has changed too is replaced only if overwrite is set, and otherwise the imported
// version is written beside it. It then starts a sync, even after a failure, which leaves the earlier files in place.
func (m *Manager) Import(ctx context.Context, key store.Key, archive io.Reader, overwrite bool) (result ImportResult, err error) {
	err = m.withLockedRemoteCopy(ctx, key, func(r *remoteCopy) error {
		t := r.tenant
		if err := t.checkNotMidMove(); err != nil {
			return err
		}
		if t.container == "" {
			if err := r.prepareCacheDirForImport(ctx); err != nil {
				return err
			}
		}
		defer t.schedule.request(OnImport)
		im, err := newImporter(t, overwrite, r.storage.runsProcesses)
		if err != nil {
			return err
		}
		err = im.unpack(ctx, archive)
		result = im.ImportResult
		return err
	})
	return result, m.Cache.ExplainFullDisk(err, cache.PrepareStep)
}

// prepareCacheDirForImport brings the cache directory up to date, and creates its state directory if the tenant is new. It marks the
// state as unsynced and as yet to be given to the app's user, and requests a sync. The caller holds the tenant's file lock.
func (r *remoteCopy) prepareCacheDirForImport(ctx context.Context) error {
	t := r.tenant
	if err := r.fetch(ctx); err != nil {
		return err
	}
	if r.storage.OnClaim && !t.cacheDir.hasState() {
		files, err := r.storage.listPlainFiles(ctx, t.key.Tenant)
		if err != nil {
			return err
		}
		if err := t.requirePlainFiles(files); err != nil {
			return err
		}
	}
	if err := t.editRecord(func(rec *record) { rec.Unowned = true }); err != nil {
		return err
	}
	defer r.Cache.Changed(t.key)
	defer t.withMutex(func() {
		t.schedule.requestLocked(OnImport) // first, or the snapshot's reason would be a release
		t.schedule.markPendingLocked()
	})
	if err := t.cacheDir.remove(syncedFile); err != nil {
		return err
	}
	return os.MkdirAll(t.cacheDir.stateDir(), 0o700)
}

// chownImportedFiles gives the app's user the whole state, if files were imported while no container had it, and
// clears that mark. It changes no owner unless we are root and that user is not. volume describes the state directory
// as it was made for the container. The caller holds the tenant's file lock, and the app is not running.
func (t *tenant) chownImportedFiles(volume fs.FileInfo) error {
	rec, err := t.cacheDir.record()
	if err != nil || !rec.Unowned {
		return err
	}
	// An app that starts as root may have given its state directory to the user that it becomes.
	owner, dir := volume, t.stateDir()
	if !rec.ImportedRoot {
		owner, err = os.Stat(dir)
	}
	if err == nil && os.Geteuid() == 0 && accessOf(owner).UID != 0 {
		err = chownTree(dir, owner)
	}
	if err != nil {
		return err
	}
	return t.editRecord(func(rec *record) { rec.Unowned, rec.ImportedRoot = false, false })
}

// chownTree gives dir and all below it to the user who owns the file that like describes. It skips
// what that user has already, since even a change to the same owner would clear a file's capabilities.
func chownTree(dir string, like fs.FileInfo) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	// fs.WalkDir would refuse names that are not UTF-8.
	return filepath.Walk(dir, func(name string, info fs.FileInfo, err error) error {
		if err != nil || accessOf(info).UID == accessOf(like).UID {
			return err
		}
		return makeUsableByApp(root, "."+name[len(dir):], like)
	})
}
