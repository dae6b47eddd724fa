package store

import (
	"context"
	"time"
)

// Claim holds the times of a claim.
type Claim struct {
	Created time.Time
	// Completed is zero until the claim is ready to be used.
	Completed time.Time
	// Active is the last activity that counts against max_idle, and Used the last use of any kind.
	Active, Used time.Time
}

// BeginClaim gives a container to a tenant, who is known from now on.
func (s *Store) BeginClaim(ctx context.Context, key Key, container string, created time.Time) error {
	return s.commit(ctx, append(moveTo(container, Claimed),
		stmt(`INSERT INTO tenants (id, pool_id, created_at) VALUES ($1, $2, $3)
			ON CONFLICT (id, pool_id) DO UPDATE SET expiry_code = '', expiry_elapsed_ms = 0, expiry_limit_ms = 0`,
			key.Tenant, key.Pool, millis(created)),
		stmt(`INSERT INTO claims (tenant_id, pool_id, container_id, created_at) VALUES ($1, $2, $3, $4)`,
			key.Tenant, key.Pool, container, millis(created)))...)
}

// UpdateClaims writes the times of claims, by their containers. One that has ended is passed over.
func (s *Store) UpdateClaims(ctx context.Context, claims map[string]Claim) error {
	var updates []statement
	for container, c := range claims {
		updates = append(updates, stmt(`UPDATE claims SET completed_at = $2, active_at = $3, used_at = $4 WHERE container_id = $1`,
			container, millis(c.Completed), millis(c.Active), millis(c.Used)))
	}
	return s.commit(ctx, updates...)
}

// Reserve ends a claim, and keeps its container for the tenant.
func (s *Store) Reserve(ctx context.Context, key Key, container string, until time.Time) error {
	return s.commit(ctx, append(moveTo(container, Reserved),
		stmt(`INSERT INTO reservations (tenant_id, pool_id, container_id, expires_at) VALUES ($1, $2, $3, $4)`,
			key.Tenant, key.Pool, container, millis(until)))...)
}

// Expire ends a claim for a reason that the tenant keeps, and retires its container.
func (s *Store) Expire(ctx context.Context, key Key, container string, why Expiry) error {
	return s.commit(ctx, append(moveTo(container, Retiring),
		stmt(`UPDATE tenants SET expiry_code = $3, expiry_elapsed_ms = $4, expiry_limit_ms = $5 WHERE id = $1 AND pool_id = $2`,
			key.Tenant, key.Pool, why.Code, why.Elapsed.Milliseconds(), why.Limit.Milliseconds()))...)
}
