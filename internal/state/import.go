package state

import (
	"cmp"
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"dormouse/internal/state/cache"
	"dormouse/internal/store"
)

// Import puts the files of a tar stream into a tenant's state, wherever that
// is. A file that the tenant has changed too is written over only with overwrite.
func (k *Manager) Import(ctx context.Context, key store.Key, archive io.Reader, overwrite bool) (receipt ImportResult, err error) {
	v, err := k.vaultOf(key)
	if err != nil {
		return receipt, err
	}
	err = k.urgently(ctx, key, func(t *tenant) error {
		if err := t.unsettled(); err != nil {
			return err
		}
		if t.container == "" {
			if err := k.openHome(ctx, t, v); err != nil {
				return err
			}
		}
		defer k.SyncSoon(key, OnImport)
		im, err := k.beginImport(t, v, overwrite)
		if err != nil {
			return err
		}
		err = im.unpack(ctx, archive)
		receipt = im.ImportResult
		return err
	})
	return receipt, k.Cache.ExplainFullDisk(err, cache.PrepareStep)
}

// openHome readies a tenant's home to be written to.
func (k *Manager) openHome(ctx context.Context, t *tenant, v *vault) error {
	if err := k.fetch(ctx, t, v); err != nil {
		return err
	}
	if v.OnClaim && !t.home.hasState() {
		plain, err := v.listPlain(ctx, t.key.Tenant)
		if err = cmp.Or(err, k.expectPlain(t, plain)); err != nil {
			return err
		}
	}
	if err := k.amend(t, func(rec *record) { rec.Unowned = true }); err != nil {
		return err
	}
	defer k.Cache.Changed(t.key)
	defer k.locked(func() {
		k.request(t, OnImport) // first, or the snapshot would be put down to a release
		k.markPending(t)
	})
	if err := t.home.remove(syncedFile); err != nil {
		return err
	}
	return os.MkdirAll(t.home.state(), 0o700)
}

// handOverImports gives files that came in at home to the app's user, now that it is known. The
// app is not running. volume describes the state directory as it was made for the container.
func (k *Manager) handOverImports(t *tenant, volume fs.FileInfo) error {
	rec, err := t.home.record()
	if err != nil || !rec.Unowned {
		return err
	}
	// An app that starts as root may have given its state directory to the user that it becomes.
	owner, dir := volume, k.dirOf(t)
	if !rec.ImportedRoot {
		owner, err = os.Stat(dir)
	}
	if err == nil && os.Geteuid() == 0 && accessOf(owner).UID != 0 {
		err = handOverTree(dir, owner)
	}
	if err != nil {
		return err
	}
	return k.amend(t, func(rec *record) { rec.Unowned, rec.ImportedRoot = false, false })
}

// handOverTree leaves alone what the owner has already, since even the same owner would clear capabilities.
func handOverTree(dir string, owner fs.FileInfo) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	// Not fs.WalkDir, which refuses names that are not UTF-8.
	return filepath.Walk(dir, func(name string, info fs.FileInfo, err error) error {
		if err != nil || accessOf(info).UID == accessOf(owner).UID {
			return err
		}
		return handOver(root, "."+name[len(dir):], owner)
	})
}
