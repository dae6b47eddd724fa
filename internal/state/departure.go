package state

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/state/cache"
)

// MoveOut sends the files of a stopped container home, from where they go to
// the sink in the background. It can be repeated.
func (k *Manager) MoveOut(ctx context.Context, id string, owner Owner) error {
	return k.urgently(ctx, owner.Key(), func(t *tenant) error {
		recorded, err := k.Local.Owner(id)
		if err == nil && recorded.Tenant == "" && t.container != id {
			return nil // it never had the files
		}
		if t.container != "" && t.container != id {
			return k.giveUp(id, t)
		}
		// The caller is the last to know the owner.
		if errors.Is(err, ErrBadRecord) || err == nil && recorded.Tenant == "" && t.app != nil {
			if err = ignoreMissing(k.Local.SetOwner(id, owner)); err != nil {
				return fmt.Errorf("record the owner of %s again: %w", id, k.Cache.ExplainFullDisk(err, cache.MetadataCommit))
			}
		}
		if err == nil {
			err = t.home.remove(syncedFile)
		}
		if err == nil {
			err = k.save(id, t)
		}
		if err != nil {
			return fmt.Errorf("save the files of %s: %w", t.key, k.Cache.ExplainFullDisk(err, cache.MetadataCommit))
		}
		return nil
	})
}

// save leaves the files due for the sink even if it fails, as on a full disk, unless they are divided.
func (k *Manager) save(id string, t *tenant) error {
	container, stranded := "", ""
	err := k.Local.Save(id)
	if err != nil {
		container, stranded = id, k.Local.undivided(id, t.home)
	}
	if err == nil && t.app != nil && !t.home.hasState() {
		_ = k.amend(t, func(rec *record) { rec.Vanished = true }) // it matters only to a tenant without a snapshot
	}
	t.stamped = false
	k.locked(func() {
		news := err == nil || stranded != t.stranded
		t.container, t.app, t.stranded = container, nil, stranded
		if k.arm(t); news {
			k.markPending(t)
		}
	})
	k.Cache.Changed(t.key)
	return err
}

// giveUp deals with a second container that names the tenant, as one from a backup of the disk may.
// Moved home, its files would pass for the tenant's, and push aside those that are.
func (k *Manager) giveUp(id string, t *tenant) error {
	if owner, err := k.Local.Owner(id); err == nil && owner.Saved {
		return nil
	}
	path, err := k.Local.SetAside(id)
	if err == nil {
		k.Log.Error("set aside the files of a tenant's second container; import what it needs of them", "tenant", t.key.Tenant, "pool", t.key.Pool, "dir", path)
	}
	return err
}
