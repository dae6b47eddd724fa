package store

import (
	"context"
	"time"
)

// Key identifies a tenant of a pool.
type Key struct{ Pool, Tenant string }

// String returns "tenant@pool", which is also the name of the tenant's service.
func (k Key) String() string { return k.Tenant + "@" + k.Pool }

// fields returns the pointers that the columns of a pool and a tenant are scanned into.
func (k *Key) fields() []any { return []any{&k.Pool, &k.Tenant} }

// Tenant is the record of a tenant that has been claimed before, or that AddTenants has added.
type Tenant struct {
	Key
	Created time.Time
	Expiry  Expiry
}

// Expiry is the reason why a tenant's last claim expired. Its Code is empty if that claim did not expire.
type Expiry struct {
	Code           string
	Elapsed, Limit time.Duration
}

// queryTenants returns the tenants that an SQL WHERE clause selects.
func (s *Store) queryTenants(ctx context.Context, where string, args ...any) ([]Tenant, error) {
	return query(ctx, s.db, stmt(`SELECT id, pool_id, created_at, expiry_code, expiry_elapsed_ms, expiry_limit_ms FROM tenants WHERE `+where, args...),
		func(t *Tenant) []any {
			return []any{&t.Tenant, &t.Pool, scanTime(&t.Created), &t.Expiry.Code, scanDuration(&t.Expiry.Elapsed), scanDuration(&t.Expiry.Limit)}
		})
}

// TenantsWithID returns the tenant with this id in each pool that knows one.
func (s *Store) TenantsWithID(ctx context.Context, id string) ([]Tenant, error) {
	return s.queryTenants(ctx, `id = $1 ORDER BY pool_id`, id)
}

// Tenants returns up to limit tenants that sort after the given one, by id and then pool.
func (s *Store) Tenants(ctx context.Context, after Key, limit int) ([]Tenant, error) {
	return s.queryTenants(ctx, `(id, pool_id) > ($1, $2) ORDER BY id, pool_id LIMIT $3`, after.Tenant, after.Pool, limit)
}

// AddTenants adds the tenants that are not in the database yet, and returns how many it added.
func (s *Store) AddTenants(ctx context.Context, keys []Key) (int, error) {
	all := stmt(`SELECT pool_id, id FROM tenants`)
	switch len(keys) {
	case 0:
		return 0, nil
	case 1:
		all = stmt(all.query+` WHERE id = $1`, keys[0].Tenant)
	}
	have, err := query(ctx, s.db, all, (*Key).fields)
	if err != nil {
		return 0, err
	}
	known := make(map[Key]bool, len(have))
	for _, key := range have {
		known[key] = true
	}
	var inserts []statement
	for _, key := range keys {
		if !known[key] {
			known[key] = true
			inserts = append(inserts, stmt(`INSERT INTO tenants (id, pool_id, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`,
				key.Tenant, key.Pool, millis(time.Now())))
		}
	}
	if len(inserts) == 0 {
		return 0, nil
	}
	if err := s.db.commit(ctx, inserts...); err != nil {
		return 0, err
	}
	return len(inserts), nil
}

// DeleteTenant deletes a tenant that has no container, with its sync record and any displaced claim. It records a
// pending purge for each other node that has a cache entry for the tenant. In a cluster this node must own the tenant.
func (s *Store) DeleteTenant(ctx context.Context, key Key) error {
	return s.db.commit(ctx, append(s.lockAsOwner(key), s.clearDisplaced(key),
		stmt(`DELETE FROM tenants WHERE id = $1 AND pool_id = $2`, key.Tenant, key.Pool),
		stmt(`INSERT INTO purges (node_id, tenant_id, pool_id)
			SELECT node_id, tenant_id, pool_id FROM nodes JOIN cache_entries ON node_id = id WHERE tenant_id = $1 AND pool_id = $2 AND id <> $3
			ON CONFLICT DO NOTHING`, key.Tenant, key.Pool, s.node))...)
}
