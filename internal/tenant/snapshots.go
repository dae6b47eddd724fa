package tenant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"dormouse/internal/state"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// Find returns a known tenant of a pool that can serve it, or whose workload is
// gone. An empty pool means the only one that fits.
func (m *Manager) Find(ctx context.Context, tenant, pool string) (store.Key, error) {
	key, _, err := m.find(ctx, tenant, pool)
	if errors.Is(err, ErrUnknownPool) {
		return key, nil
	}
	return key, err
}

func (m *Manager) find(ctx context.Context, tenant, pool string) (key store.Key, p *pool, err error) {
	key, err = m.locate(ctx, tenant, pool)
	if err == nil {
		_, err = m.known(ctx, key)
	}
	if errors.Is(err, store.ErrUnreadable) {
		// Files that are here must be able to reach the sink without the database.
		pools := m.poolsWithFiles(tenant, pool)
		key.Pool, err = onlyOne(pools, err)
	}
	if err == nil {
		p, err = m.awaitUsable(ctx, key.Pool)
	}
	if err != nil {
		err = fmt.Errorf("look up %q: %w", tenant, err)
	}
	return key, p, err
}

func (m *Manager) awaitUsable(ctx context.Context, id string) (p *pool, err error) {
	if err := m.awaitEngine(ctx, id); err != nil {
		return nil, err
	}
	m.locked(func() { p, err = m.usable(id) })
	return p, err
}

// Sync returns once the sink has a tenant's state. It wakes nothing, and is not activity.
func (m *Manager) Sync(ctx context.Context, tenant, pool string) (state.Result, error) {
	return m.SyncAs(ctx, tenant, pool, "")
}

// SyncAs is Sync for a snapshot that gets a name, unless that is empty.
func (m *Manager) SyncAs(ctx context.Context, tenant, pool, name string) (result state.Result, err error) {
	key, p, err := m.find(ctx, tenant, pool)
	if err != nil {
		return result, err
	}
	switch {
	case !p.workload.Load().Sync.Manual:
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

// Restore takes a tenant back to a snapshot. A claim goes on in a new container, with its lifetime.
func (m *Manager) Restore(ctx context.Context, tenant, pool string, id snapshot.ID) (Status, error) {
	key, _, err := m.find(ctx, tenant, pool)
	if err != nil {
		return Status{}, err
	}
	err = m.inTurn(ctx, key, func(s *seat) error {
		err := m.State.Rewind(m.ctx, key, id, func() error {
			if s.claim != nil {
				if err := m.displace(s, reasonRestored); err != nil {
					return err
				}
			}
			return m.retire(s)
		})
		if err == nil {
			m.locked(func() { s.claiming.note(nil) }) // the cause of a failed claim may be gone
		}
		if s.displaced != nil { // on the old state, if that has failed
			err = cmp.Or(err, m.resettle(s))
		}
		return err
	})
	if err != nil {
		return Status{}, fmt.Errorf("restore %q: %w", tenant, err)
	}
	return m.Status(ctx, key.Tenant, key.Pool)
}

// Import puts the files of a tar stream into a tenant's state, and makes the
// tenant if need be. open gets a context that ends with the claim, if there is one.
func (m *Manager) Import(ctx context.Context, tenant, pool string, overwrite bool, open func(tenure context.Context) io.Reader) (receipt state.ImportResult, err error) {
	key, err := m.KeyFor(ctx, tenant, pool)
	if err == nil {
		_, err = m.awaitUsable(ctx, key.Pool)
	}
	if err == nil {
		_, err = m.Store.AddTenants(ctx, []store.Key{key})
	}
	if err == nil {
		tenure := ctx
		if c := m.claimOf(key); c != nil {
			if _, held, closed := c.enter(fileAccess); closed == nil {
				defer func() { c.leave(fileAccess, err == nil) }()
				tenure = held
			}
		}
		if receipt, err = m.State.Import(ctx, key, open(tenure), overwrite); err != nil && tenure.Err() != nil {
			err = fmt.Errorf("%w, so only a part may be in place; import it again", context.Cause(tenure))
		}
	}
	if err != nil {
		err = fmt.Errorf("import into %q: %w", tenant, m.State.ExplainFullDisk(err))
	}
	return receipt, err
}
