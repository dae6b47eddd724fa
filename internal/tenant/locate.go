package tenant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"dormouse/internal/store"
)

// KeyFor finds the pool that is meant, for a tenant that may be new.
func (m *Manager) KeyFor(ctx context.Context, tenant, pool string) (store.Key, error) {
	key, err := m.locate(ctx, tenant, pool)
	if errors.Is(err, ErrUnknownTenant) {
		key.Pool, err = onlyOne(m.poolIDs(), fmt.Errorf("%w: there is no workload file; put one in the workloads' folder", ErrUnknownPool))
	}
	return key, err
}

// locate finds the pool that is meant: the one named, else the only one in which
// the tenant has a claim, else the only one that knows it.
func (m *Manager) locate(ctx context.Context, tenant, pool string) (key store.Key, err error) {
	key = store.Key{Pool: pool, Tenant: tenant}
	if err := checkID(tenant); err != nil || pool != "" {
		return key, err
	}
	var fitting []string
	m.locked(func() {
		for id := range m.pools {
			if s := m.seats[store.Key{Pool: id, Tenant: tenant}]; s != nil && s.container != nil && s.container.Status == store.Claimed {
				fitting = append(fitting, id)
			}
		}
	})
	if len(fitting) == 0 {
		rows, err := m.Store.TenantsWithID(ctx, tenant)
		if err == nil && len(rows) == 0 {
			_ = m.State.AwaitTenantImport(ctx, "") // a pool whose sink is away cannot be the one
			rows, err = m.Store.TenantsWithID(ctx, tenant)
		}
		if err != nil {
			return key, err
		}
		for _, row := range rows {
			fitting = append(fitting, row.Pool)
		}
		if m.Cluster != nil && len(fitting) > 1 {
			fitting = m.claimedElsewhere(ctx, tenant, fitting)
		}
	}
	key.Pool, err = onlyOne(fitting, ErrUnknownTenant)
	return key, err
}

// poolsWithFiles lists the pools in which the tenant has files on this disk.
// If pool is not empty, no other is looked at.
func (m *Manager) poolsWithFiles(tenant, pool string) []string {
	return slices.DeleteFunc(m.poolIDs(), func(id string) bool {
		key := store.Key{Pool: id, Tenant: tenant}
		return pool != "" && id != pool || !m.State.HasFiles(key)
	})
}

func (m *Manager) poolIDs() (ids []string) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for id, p := range m.pools {
		if !p.deleted {
			ids = append(ids, id)
		}
	}
	return ids
}

func onlyOne(pools []string, ifNone error) (string, error) {
	switch len(pools) {
	case 0:
		return "", ifNone
	case 1:
		return pools[0], nil
	}
	return "", fmt.Errorf("%w of %q", ErrWhichPool, slices.Sorted(slices.Values(pools)))
}

// known returns the database's row for a tenant, who may be known to its sink alone so far.
func (m *Manager) known(ctx context.Context, key store.Key) (store.Tenant, error) {
	row, err := m.row(ctx, key)
	if !errors.Is(err, ErrUnknownTenant) {
		return row, err
	}
	unread := m.State.AwaitTenantImport(ctx, key.Pool)
	if row, err = m.row(ctx, key); errors.Is(err, ErrUnknownTenant) && unread != nil {
		err = fmt.Errorf("ask its sink: %w", unread)
	}
	return row, err
}

func (m *Manager) row(ctx context.Context, key store.Key) (store.Tenant, error) {
	rows, err := m.Store.TenantsWithID(ctx, key.Tenant)
	if i := slices.IndexFunc(rows, func(row store.Tenant) bool { return row.Key == key }); i >= 0 {
		return rows[i], nil
	}
	return store.Tenant{}, cmp.Or(err, ErrUnknownTenant)
}
