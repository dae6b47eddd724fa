package state

import (
	"fmt"

	"dormouse/internal/state/cache"
	"dormouse/internal/store"
)

// load reads what earlier processes have left in the data directory, and opens the cache.
func (m *Manager) load() (err error) {
	if m.poolRecords, err = readPoolRecords(m.Local, m.Log); err != nil {
		return err
	}
	if m.damage, err = readDamageLog(m.Local, m.poolRecords, m.Notify); err != nil {
		return err
	}
	m.Cache, err = cache.New(m.background.Context(), cache.Options{
		Dir: m.Local.Dir, Store: m.Store, Copies: evictor{&m.deps, &m.tenants}, Capacity: m.Capacity, Notify: m.Notify, Log: m.Log,
	})
	if err != nil {
		return err
	}
	owners, err := m.Local.Owners()
	if err != nil {
		return err
	}
	if err := m.Local.emptyScratch(); err != nil {
		m.Log.Warn("cannot delete what the last process left; delete it yourself", "dir", m.Local.scratchDir(), "error", err)
	}
	var claimed []store.Key
	for id, owner := range owners {
		if owner.Tenant != "" && !owner.Saved {
			t := m.tenants.ref(owner.Key())
			t.container = id // nothing else uses the tenant yet
			t.unref()
			claimed = append(claimed, t.key)
		}
	}
	if err := m.addMissingRows(claimed); err != nil {
		return err
	}
	if m.Serving != nil && m.Cache.HasManyEntries() {
		m.goAfter(m.Serving, func() { m.scanInBackground(claimed) })
		return nil
	}
	defer close(m.scanned)
	return m.scanCacheDirs(claimed)
}

// scanCacheDirs tells the cache and the database which tenants have files on disk, since the database
// may be from before a crash or from a backup. claimed lists the tenants whose files are in containers.
func (m *Manager) scanCacheDirs(claimed []store.Key) error {
	keys, err := m.Local.Tenants()
	if err != nil {
		return err
	}
	withLocalCopy := claimed
	for _, key := range keys {
		if err := m.background.Context().Err(); err != nil {
			return err
		} else if m.Local.cacheDir(key).hasState() {
			withLocalCopy = append(withLocalCopy, key)
		}
	}
	m.Cache.Adopt(withLocalCopy)
	return m.addMissingRows(keys)
}

// scanInBackground is scanCacheDirs for a large installation, whose start must not wait for it. It logs a failure.
func (m *Manager) scanInBackground(claimed []store.Key) {
	defer close(m.scanned)
	if err := m.scanCacheDirs(claimed); err != nil && m.background.Context().Err() == nil {
		m.Log.Error("cannot compare tenants' files with the database; going by the database until the next start", "error", err)
	}
}

// goAfter runs work in the background once ready is closed, unless the Manager closes first.
func (m *Manager) goAfter(ready <-chan struct{}, work func()) {
	m.background.Go(func() {
		select {
		case <-ready:
			work()
		case <-m.background.Context().Done():
		}
	})
}

// addMissingRows adds tenants that have files on disk to the database, unless it has them already.
func (m *Manager) addMissingRows(keys []store.Key) error {
	added, err := m.Store.AddTenants(m.background.Context(), keys)
	if err != nil {
		return fmt.Errorf("record the tenants that have files here: %w", err)
	} else if added > 0 {
		m.Log.Warn("rebuilt tenants from their files", "count", added)
		m.rebuiltTenants.Add(int64(added))
	}
	return nil
}

// RebuiltTenants counts the tenants that had files on disk at the start, but no row in the database.
func (m *Manager) RebuiltTenants() int { return int(m.rebuiltTenants.Load()) }
