package state

import (
	"fmt"

	"dormouse/internal/store"
)

// census holds the homes on disk against the database, which may be from before a
// crash or from a backup. claimed are the tenants whose files are in containers.
func (k *Manager) census(claimed []store.Key) error {
	homes, err := k.Local.Tenants()
	if err != nil {
		return err
	}
	local := claimed
	for _, key := range homes {
		if err := k.ctx.Err(); err != nil {
			return err
		} else if k.Local.home(key).hasState() {
			local = append(local, key)
		}
	}
	k.Cache.Adopt(local)
	return k.rebuild(homes)
}

// censusLater spares the start-up of a large installation a look into every home.
func (k *Manager) censusLater(claimed []store.Key) {
	select {
	case <-k.Serving:
	case <-k.ctx.Done():
		return
	}
	if err := k.census(claimed); err != nil && k.ctx.Err() == nil {
		k.Log.Error("cannot compare tenants' files with the database; going by the database until the next start", "error", err)
	}
	close(k.counted)
}

// afterCensus is spawn for work that goes through all tenants. k.mu is held.
func (k *Manager) afterCensus(work func()) {
	k.spawn(func() {
		select {
		case <-k.counted:
			work()
		case <-k.ctx.Done():
		}
	})
}

// rebuild makes tenants known that have files on disk.
func (k *Manager) rebuild(keys []store.Key) error {
	added, err := k.Store.AddTenants(k.ctx, keys)
	if err != nil {
		return fmt.Errorf("record the tenants that have files here: %w", err)
	} else if added > 0 {
		k.Log.Warn("rebuilt tenants from their files", "count", added)
		k.rebuilt.Add(int64(added))
	}
	return nil
}

// RebuiltTenants counts the tenants that had files, but no row.
func (k *Manager) RebuiltTenants() int { return int(k.rebuilt.Load()) }
