package tenant

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"dormouse/internal/state"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
)

// Find returns the key of an existing tenant, whose pool either can serve it or has no workload any more.
func (m *Manager) Find(ctx context.Context, tenant, poolID string) (store.Key, error) {
	key, _, err := m.findUsable(ctx, tenant, poolID)
	if errors.Is(err, ErrUnknownPool) {
		return key, nil
	}
	return key, err
}

// findUsable returns the key and the pool of an existing tenant. It fails if that pool cannot serve a claim.
// While the database is unreadable, it goes by the pool in which the tenant has files on this disk.
func (m *Manager) findUsable(ctx context.Context, tenant, poolID string) (key store.Key, p *pool.Pool, err error) {
	key, err = m.locate(ctx, tenant, poolID)
	if err == nil {
		_, err = m.lookUp(ctx, key)
	}
	if errors.Is(err, store.ErrUnreadable) {
		// Files that are on this disk must be able to reach the sink without the database.
		withFiles := slices.DeleteFunc(m.pools.IDs(), func(id string) bool {
			return poolID != "" && id != poolID || m.pools.Get(id) == nil || !m.State.HasFiles(store.Key{Pool: id, Tenant: tenant})
		})
		key.Pool, err = onlyPool(withFiles, err)
	}
	if err == nil {
		p, err = m.pools.AwaitUsable(ctx, key.Pool)
	}
	if err != nil {
		err = fmt.Errorf("look up %q: %w", tenant, err)
	}
	return key, p, err
}

// SyncAs returns once the sink has a tenant's state, in a snapshot that gets the given name unless that is empty. It wakes
// nothing, and does not count as activity. It fails with [ErrSyncOff] if the workload takes no snapshots on request.
func (m *Manager) SyncAs(ctx context.Context, tenant, poolID, name string) (result state.Result, err error) {
	key, p, err := m.findUsable(ctx, tenant, poolID)
	if err != nil {
		return result, err
	}
	switch {
	case !p.Workload().Sync.Manual:
		err = ErrSyncOff
	case name == "":
		result, err = m.State.Sync(ctx, key, state.OnRequest)
	default:
		result, err = m.State.SyncAs(ctx, key, name)
	}
	if err != nil {
		err = fmt.Errorf("sync %q: %w", tenant, err)
	}
	return result, err
}

// Restore takes a tenant's files back to a snapshot, after taking one of the present files. Its container is
// retired, and if it has a claim, that goes on in a new container, with its lifetime.
func (m *Manager) Restore(ctx context.Context, tenant, poolID string, id snapshot.ID) (Status, error) {
	key, _, err := m.findUsable(ctx, tenant, poolID)
	if err != nil {
		return Status{}, err
	}
	err = m.runAsOwner(ctx, key, func(s *slot) error {
		if err := m.State.Rewind(m.ctx, key, id, func() error { return s.vacate(restoringSnapshot) }); err != nil {
			_ = s.restartDisplaced() // on the old state; if this fails too, the sweeper tries again
			return err
		}
		m.slots.update(func() { s.claimBackoff.Record(nil) }) // the cause of a failed claim may be gone
		return s.restartDisplaced()
	})
	if err != nil {
		return Status{}, fmt.Errorf("restore %q: %w", tenant, err)
	}
	return m.Status(ctx, key.Tenant, key.Pool)
}

// Import merges the files of a tar stream into a tenant's state, and creates the tenant if need be. A file that
// the tenant has changed too is replaced only with overwrite. open returns the stream. It gets a context that
// ends with the tenant's claim, if there is one, and the import then counts as a use of that claim.
func (m *Manager) Import(ctx context.Context, tenant, poolID string, overwrite bool, open func(useCtx context.Context) io.Reader) (result state.ImportResult, err error) {
	key, err := m.KeyFor(ctx, tenant, poolID)
	if err == nil {
		_, err = m.pools.AwaitUsable(ctx, key.Pool)
	}
	if err == nil {
		_, err = m.Store.AddTenants(ctx, []store.Key{key})
	}
	if err == nil {
		streamCtx := ctx
		if c := m.slots.claimOf(key); c != nil {
			if _, useCtx, refusal := c.beginUse(fileAccess); refusal == nil {
				defer func() { c.endUse(fileAccess, err == nil) }()
				streamCtx = useCtx
			}
		}
		if result, err = m.State.Import(ctx, key, open(streamCtx), overwrite); err != nil && streamCtx.Err() != nil {
			err = fmt.Errorf("%w, so only a part may be in place; import it again", context.Cause(streamCtx))
		}
	}
	if err != nil {
		err = fmt.Errorf("import into %q: %w", tenant, m.State.ExplainFullDisk(err))
	}
	return result, err
}
