package state

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/state/sink"
	"dormouse/internal/store"
)

// Delete removes all that a tenant without a container has, in the sink and on this disk, except its plain files.
// If the sink fails, the files on this disk stay, and if the pool's sink is not known, only they are deleted. If
// the error is [sink.ErrVersionsRemain], all is deleted but for old versions of objects in the bucket.
func (m *Manager) Delete(ctx context.Context, key store.Key) error {
	return m.tenants.withLock(ctx, key, func(t *tenant) error {
		storage := m.storages.get(key.Pool)
		if storage == nil {
			return t.deleteLocally()
		}
		sinkErr := storage.deleteTenant(ctx, key.Tenant)
		if sinkErr != nil && !errors.Is(sinkErr, sink.ErrVersionsRemain) {
			_ = t.markForReupload() // if that fails too, an eviction still asks the sink
			return fmt.Errorf("delete its snapshots: %w", sinkErr)
		}
		if err := t.deleteLocally(); err != nil {
			return err
		}
		return sinkErr
	})
}

// deleteTenant removes a tenant's snapshots and its entry in the tenant
// list from the sink, and then their old versions.
func (s *poolStorage) deleteTenant(ctx context.Context, tenant string) error {
	repo, entry := s.repo(tenant), s.tenantList.entryKey(tenant)
	if err := repo.Destroy(ctx); err != nil {
		return err
	}
	if err := s.sink.Delete(ctx, entry); err != nil {
		return err
	}
	if err := repo.Purge(ctx); err != nil {
		return err
	}
	return sink.Purge(ctx, s.sink, entry, func(key string) bool { return key == entry })
}

// Forget removes what this node has of a tenant that another node has deleted. It leaves the sink alone.
func (m *Manager) Forget(ctx context.Context, key store.Key) error {
	return m.tenants.withLock(ctx, key, (*tenant).deleteLocally)
}

// deleteLocally deletes the cache directory, and all that this process
// remembers of the tenant. The caller holds the tenant's file lock.
func (t *tenant) deleteLocally() error {
	if err := t.Local.Forget(t.key); err != nil {
		return err
	}
	t.upload, t.repair = nil, repair{}
	t.damage.set(t.key, Damage{})
	// The list comes first: Status takes a listed tenant without a sync record or snapshots for a lost one.
	if storage := t.storages.get(t.key.Pool); storage != nil {
		storage.tenantList.forget(t.key.Tenant)
	}
	t.withMutex(func() { t.schedule.syncRecord, t.run = store.SyncRecord{}, nil })
	t.Cache.Forget(t.key)
	return nil
}
