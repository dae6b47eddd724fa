package tenant

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"dormouse/internal/store"
)

// KeyFor returns the key of a tenant that may be new. If poolID is empty, it chooses
// the pool that has the tenant, or for a new tenant the only pool that there is.
func (m *Manager) KeyFor(ctx context.Context, tenant, poolID string) (store.Key, error) {
	key, err := m.locate(ctx, tenant, poolID)
	if errors.Is(err, ErrUnknownTenant) {
		pools := slices.DeleteFunc(m.pools.IDs(), func(id string) bool { return m.pools.Get(id) == nil })
		key.Pool, err = onlyPool(pools, fmt.Errorf("%w: there is no workload file; put one in the workloads' folder", ErrUnknownPool))
	}
	return key, err
}

// locate checks a tenant's id, and returns its key. A poolID that is given is taken unchecked, so the tenant may not exist.
// Otherwise it chooses the only pool in which the tenant has a claim, or else the only pool that knows the tenant.
func (m *Manager) locate(ctx context.Context, tenant, poolID string) (key store.Key, err error) {
	key = store.Key{Pool: poolID, Tenant: tenant}
	if err := checkID(tenant); err != nil || poolID != "" {
		return key, err
	}
	fitting := slices.DeleteFunc(m.pools.IDs(), func(id string) bool {
		s, _ := m.slots.get(store.Key{Pool: id, Tenant: tenant})
		return s.containerInfo().State.Status() != store.Claimed
	})
	if len(fitting) == 0 {
		if fitting, err = m.poolsInDatabase(ctx, tenant); err != nil {
			return key, err
		}
	}
	key.Pool, err = onlyPool(fitting, ErrUnknownTenant)
	return key, err
}

// poolsInDatabase returns the pools in which the database has a tenant. If there are none, it waits until the
// sinks' tenants have been imported, and reads again. In a cluster, it returns only the pools in which the
// tenant has a claim on any node, if there are any.
func (m *Manager) poolsInDatabase(ctx context.Context, tenant string) ([]string, error) {
	rows, err := m.Store.TenantsWithID(ctx, tenant)
	if err == nil && len(rows) == 0 {
		_ = m.State.AwaitTenantImport(ctx, "") // a pool whose sink is unreachable is left out
		rows, err = m.Store.TenantsWithID(ctx, tenant)
	}
	var all, claimed []string
	for _, row := range rows {
		all = append(all, row.Pool)
		if m.Cluster != nil && len(rows) > 1 {
			// After an error, the caller may have to name a pool.
			if at, _ := m.Store.Placement(ctx, row.Key); !at.Claim.Created.IsZero() {
				claimed = append(claimed, row.Pool)
			}
		}
	}
	if len(claimed) > 0 {
		return claimed, err
	}
	return all, err
}

// onlyPool returns the one element of pools. It fails with ifNone if there is none, and with [ErrWhichPool] if there are several.
func onlyPool(pools []string, ifNone error) (string, error) {
	switch len(pools) {
	case 0:
		return "", ifNone
	case 1:
		return pools[0], nil
	}
	return "", fmt.Errorf("%w of %q", ErrWhichPool, slices.Sorted(slices.Values(pools)))
}

// lookUp returns the database's row for a tenant. If there is none, it waits until
// the tenants in the pool's sink have been imported, and reads again.
func (e *env) lookUp(ctx context.Context, key store.Key) (store.Tenant, error) {
	row, err := e.readRow(ctx, key)
	if !errors.Is(err, ErrUnknownTenant) {
		return row, err
	}
	importErr := e.State.AwaitTenantImport(ctx, key.Pool)
	if row, err = e.readRow(ctx, key); errors.Is(err, ErrUnknownTenant) && importErr != nil {
		err = fmt.Errorf("ask its sink: %w", importErr)
	}
	return row, err
}

// readRow returns the database's row for a tenant, or [ErrUnknownTenant].
func (e *env) readRow(ctx context.Context, key store.Key) (store.Tenant, error) {
	rows, err := e.Store.TenantsWithID(ctx, key.Tenant)
	if i := slices.IndexFunc(rows, func(row store.Tenant) bool { return row.Key == key }); i >= 0 {
		return rows[i], nil
	}
	if err == nil {
		err = ErrUnknownTenant
	}
	return store.Tenant{}, err
}

// whyNoClaim returns the error for a tenant that has no claim: it is unknown, has
// expired, may have a claim on an engine that has not been reached, or is just not claimed.
func (s *slot) whyNoClaim() error {
	tenant, err := s.lookUp(s.ctx, s.key)
	if err != nil {
		return err
	}
	if tenant.Expiry.Code != "" {
		return &ExpiredError{tenant.Expiry}
	}
	if err := s.pools.CheckReconciled(s.key.Pool); err != nil {
		return err
	}
	return ErrNotClaimed
}
