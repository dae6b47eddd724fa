package state

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// PreparedClaim is a tenant whose files are ready to be moved into a container. They are not evicted until Close.
type PreparedClaim struct {
	tenant *tenant
	remote *remoteCopy
	// fetched is set once the cache directory has been compared with the sink.
	// That cannot be done while a container still has the files.
	fetched    bool
	plainFiles []plainFile
	// listErr is why the plain files could not be listed.
	listErr error
}

// Prepare does the part of a claim that needs no container, so that a refusal wastes none: it
// downloads the tenant's files if need be, and lists its plain files. The caller closes the result.
func (m *Manager) Prepare(ctx context.Context, key store.Key) (*PreparedClaim, error) {
	storage := m.storages.get(key.Pool)
	if storage == nil {
		return nil, errNoWorkload
	}
	t := m.tenants.ref(key)
	t.preparedClaims.Add(1)
	c := &PreparedClaim{tenant: t, remote: newRemoteCopy(t, storage)}
	if err := t.withLock(ctx, func() error { return c.fetchAndList(ctx) }); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// fetchAndList brings the cache directory up to date, unless a container has the files, and lists the plain files meanwhile. If the
// pool does not sync on a claim, it lists nothing, and downloads only what a restore has left pending. It fails for a tenant
// without files that may have them in a retired pool, or whose listing fails. The caller holds the tenant's file lock.
func (c *PreparedClaim) fetchAndList(ctx context.Context) error {
	t, storage := c.tenant, c.remote.storage
	rec, err := t.cacheDir.record()
	if err != nil {
		return err
	}
	hadLocalCopy := t.hasLocalCopy()
	var listing sync.WaitGroup
	listCtx, cancelListing := context.WithCancel(ctx)
	defer cancelListing()
	if hadLocalCopy && !rec.Incomplete {
		defer time.AfterFunc(shortTimeout, cancelListing).Stop()
	}
	if storage.OnClaim {
		listing.Go(func() { c.plainFiles, c.listErr = storage.listPlainFiles(listCtx, t.key.Tenant) })
	}
	c.fetched = t.container == ""
	switch {
	case !c.fetched:
	case storage.OnClaim || rec.AwaitsDownload:
		err = c.remote.fetch(ctx)
	case !hadLocalCopy:
		err = c.remote.download(ctx, snapshot.Head{}) // with an empty head, this only makes room
	}
	if err == nil && !t.hasLocalCopy() {
		err = t.checkNotInRetiredPool(ctx)
	}
	if err != nil {
		cancelListing()
	}
	listing.Wait()
	if err == nil && c.fetched && !t.cacheDir.hasState() {
		return c.listErr // the plain files may be all that the tenant has
	}
	return err
}

// Close allows the files to be evicted again.
func (c *PreparedClaim) Close() {
	c.tenant.preparedClaims.Add(-1)
	c.tenant.unref()
}

// MoveIn assigns the container id to owner permanently, moves the owner's files into it, seeds the volumes that would be empty,
// pulls the plain files, and starts the periodic syncs. If it fails, [Manager.MoveOut] undoes it. It calls no method of app.
func (c *PreparedClaim) MoveIn(ctx context.Context, id string, owner Owner, volumes []config.Volume, app App) error {
	t := c.tenant
	return t.Cache.ExplainFullDisk(t.withLock(ctx, func() error {
		if err := t.checkNotInContainer(); err != nil {
			return err
		}
		if !c.fetched { // the previous container may have lost the files, or they may be in conflict with the sink
			if err := c.fetchAndList(ctx); err != nil {
				return err
			}
		}
		if present, err := dirNames(t.cacheDir.stateDir()); err != nil {
			return err
		} else if len(present) == 0 && len(c.plainFiles) > 0 {
			volumes = slices.Clone(volumes)
			volumes[0].Seed = "" // the tenant starts from its plain files
		}
		if err := t.requirePlainFiles(c.plainFiles); err != nil {
			return err
		}
		volume, err := os.Stat(t.Local.VolumeDir(id, config.StateVolume))
		if err != nil {
			return err
		}
		t.beginRun()
		t.withMutex(func() { t.container, t.schedule.intervalStart = id, time.Now() })
		t.indexIsFresh = false
		if err := t.Local.MoveIn(id, owner, volumes); err != nil {
			return err
		}
		if err := t.chownImportedFiles(volume); err != nil {
			return err
		}
		if err := c.pullPlainFiles(ctx); err != nil {
			return err
		}
		t.Cache.Used(t.key)
		t.attach(id, app)
		return nil
	}), cache.PrepareStep)
}

// Reattach takes the place of MoveIn for a reserved container, which has the files
// already. It records that the app is about to start, and pulls the plain files.
func (c *PreparedClaim) Reattach(ctx context.Context) error {
	return c.tenant.withLock(ctx, func() error {
		c.tenant.beginRun()
		c.tenant.Cache.Used(c.tenant.key)
		return c.pullPlainFiles(ctx)
	})
}

// pullPlainFiles merges the listed plain files into the state, if the pool syncs on a claim.
// A failure is only logged, unless the tenant cannot start without those files.
func (c *PreparedClaim) pullPlainFiles(ctx context.Context) error {
	if !c.remote.storage.OnClaim {
		return nil
	}
	t, err := c.tenant, c.listErr
	if err == nil {
		err = c.remote.pullPlainFiles(ctx, c.plainFiles)
	}
	rec, recErr := t.cacheDir.record()
	if err == nil {
		return recErr
	} else if recErr != nil || rec.Incomplete {
		return err
	}
	t.Log.Warn("starting a tenant without the latest plain files of its sink", "tenant", t.key.Tenant, "pool", t.key.Pool, "error", err)
	return nil
}

// Adopt tells the Manager of a container that has had a tenant's files since before this process started, and
// starts the periodic syncs.
func (m *Manager) Adopt(key store.Key, id string, app App) {
	_ = m.tenants.withLock(m.background.Context(), key, func(t *tenant) error { // it fails only when the Manager closes
		t.withMutex(func() { t.run = &appRun{} }) // if the run's base matters, the head has it
		t.attach(id, app)
		return nil
	})
}

// attach records that the container id has all the files, and starts the
// periodic syncs. The caller holds the tenant's file lock.
func (t *tenant) attach(id string, app App) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.container, t.app = id, app
	t.schedule.resetTimerLocked()
}

// MoveOut moves the files of the stopped container id to their owner's cache directory, and marks them for a
// sync in the background. It does nothing if the container never had them. If another container has the tenant's
// files, it sets this one's directory aside instead. It can be repeated.
func (m *Manager) MoveOut(ctx context.Context, id string, owner Owner) error {
	return m.tenants.withLock(ctx, owner.Key(), func(t *tenant) error {
		recorded, err := m.Local.Owner(id)
		if err == nil && recorded.Tenant == "" && t.container != id {
			return nil // the container never had the files
		}
		if t.container != "" && t.container != id {
			return t.setAsideSecondContainer(id)
		}
		// If the owner record is damaged or gone, only the caller still knows the owner.
		if errors.Is(err, ErrBadRecord) || err == nil && recorded.Tenant == "" && t.app != nil {
			if err = ignoreMissing(m.Local.SetOwner(id, owner)); err != nil {
				return fmt.Errorf("record the owner of %s again: %w", id, m.Cache.ExplainFullDisk(err, cache.MetadataCommit))
			}
		}
		if err == nil {
			err = t.cacheDir.remove(syncedFile)
		}
		if err == nil {
			err = t.moveOutOf(id)
		}
		if err != nil {
			return fmt.Errorf("save the files of %s: %w", t.key, m.Cache.ExplainFullDisk(err, cache.MetadataCommit))
		}
		return nil
	})
}

// moveOutOf moves the files from the container id to the cache directory, and marks
// them for a sync. If the move fails, as on a full disk, they are still synced,
// provided that one directory has them all. The caller holds the tenant's file lock.
func (t *tenant) moveOutOf(id string) error {
	container, intactDir := "", ""
	err := t.Local.MoveOut(id)
	if err != nil {
		container, intactDir = id, t.Local.dirWithAllFiles(id, t.cacheDir)
	}
	if err == nil && t.app != nil && !t.cacheDir.hasState() {
		_ = t.editRecord(func(rec *record) { rec.Vanished = true }) // it matters only to a tenant without a snapshot
	}
	t.indexIsFresh = false
	t.withMutex(func() {
		moved := err == nil || intactDir != t.intactDir
		t.container, t.app, t.intactDir = container, nil, intactDir
		t.schedule.resetTimerLocked()
		if moved {
			t.schedule.markPendingLocked()
		}
	})
	t.Cache.Changed(t.key)
	return err
}

// setAsideSecondContainer moves the directory of a second container that names the tenant as its owner to where
// the operator can find it, unless its files have been moved out already. Such a container can come from a
// backup of the disk, and its files must not replace the tenant's own.
func (t *tenant) setAsideSecondContainer(id string) error {
	if owner, err := t.Local.Owner(id); err == nil && owner.Saved {
		return nil
	}
	path, err := t.Local.SetAside(id)
	if err == nil {
		t.Log.Error("set aside the files of a tenant's second container; import what it needs of them", "tenant", t.key.Tenant, "pool", t.key.Pool, "dir", path)
	}
	return err
}
