package state

import "dormouse/internal/store"

// HasFiles reports whether a tenant's files are on this disk, at home or in a
// container. It does not ask the database.
func (k *Manager) HasFiles(key store.Key) bool {
	k.mu.Lock()
	t := k.tenants[key]
	inContainer := t != nil && t.container != ""
	k.mu.Unlock()
	return inContainer || k.Local.home(key).hasState()
}
