package state

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/state/cache"
)

// MoveOut moves the files of the stopped container id to their owner's cache directory,
// from where they are uploaded in the background. It can be repeated.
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

// moveOutOf moves the files from the container id to the cache directory, and marks them for a sync. If the move fails, as
// on a full disk, they are still synced, provided that one directory has them all. The caller holds the tenant's lock.
func (t *tenant) moveOutOf(id string) error {
	container, intactDir := "", ""
	err := t.Local.Save(id)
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

// setAsideSecondContainer moves the directory of a second container that names the tenant as its owner to where the
// operator can find it. Such a container can come from a backup of the disk, and its files must not replace the tenant's own.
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
