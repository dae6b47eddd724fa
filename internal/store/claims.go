package store

import (
	"context"
	"fmt"
	"maps"
	"slices"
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

// holdFor is moveTo for a tenant. It fails rather than give a container to two
// tenants or a tenant two containers, which no one table's keys can rule out.
func (s *Store) holdFor(key Key, container string, status Status) []statement {
	guard := stmt(`UPDATE containers SET status = status WHERE id = $1 AND status <> $4 AND NOT EXISTS (
		SELECT 1 FROM (
			SELECT container_id, tenant_id, pool_id FROM claims WHERE container_id = $1 OR tenant_id = $2
			UNION ALL
			SELECT container_id, tenant_id, pool_id FROM reservations WHERE container_id = $1 OR tenant_id = $2
		) held WHERE (container_id = $1) <> (tenant_id = $2 AND pool_id = $3))`, container, key.Tenant, key.Pool, Retiring)
	guard.unchanged = fmt.Errorf("%s cannot hold %s: it is gone or another tenant's, or the tenant holds another", key, container)
	// The guard has to begin after any rival for the tenant or the container has ended, to see what it did.
	return slices.Concat(s.asOwner(key), []statement{turn("container " + container), guard}, moveTo(container, status))
}

// BeginClaim gives a container to a tenant, who is known from now on.
func (s *Store) BeginClaim(ctx context.Context, key Key, container string, created time.Time) error {
	return s.commit(ctx, append(s.holdFor(key, container, Claimed),
		stmt(`INSERT INTO tenants (id, pool_id, created_at) VALUES ($1, $2, $3)
			ON CONFLICT (id, pool_id) DO UPDATE SET expiry_code = '', expiry_elapsed_ms = 0, expiry_limit_ms = 0`,
			key.Tenant, key.Pool, millis(created)),
		stmt(`INSERT INTO claims (tenant_id, pool_id, container_id, created_at) VALUES ($1, $2, $3, $4)`,
			key.Tenant, key.Pool, container, millis(created)))...)
}

// CompleteClaim writes the times of a claim that is ready to be used, and so is no longer displaced.
func (s *Store) CompleteClaim(ctx context.Context, key Key, container string, c Claim) error {
	return s.commit(ctx, append(s.asOwner(key), updateClaim(container, c), s.dropDisplaced(key))...)
}

// UpdateClaims writes the times of claims, by their containers. One that has ended is passed over.
func (s *Store) UpdateClaims(ctx context.Context, claims map[string]Claim) error {
	containers := slices.Sorted(maps.Keys(claims)) // in one order, so that two calls do not deadlock
	if s.Shared() {
		return s.commit(ctx, updateClaimsAtOnce(containers, claims))
	}
	var updates []statement
	for _, container := range containers {
		updates = append(updates, updateClaim(container, claims[container]))
	}
	return s.commit(ctx, updates...)
}

// updateClaimsAtOnce is for PostgreSQL, which plans each statement anew since none is prepared.
func updateClaimsAtOnce(containers []string, claims map[string]Claim) statement {
	var completed, active, used []int64
	for _, container := range containers {
		c := claims[container]
		completed, active, used = append(completed, millis(c.Completed)), append(active, millis(c.Active)), append(used, millis(c.Used))
	}
	return stmt(`UPDATE claims SET completed_at = times.completed, active_at = times.active, used_at = times.used
		FROM unnest($1::text[], $2::bigint[], $3::bigint[], $4::bigint[]) AS times (container, completed, active, used)
		WHERE container_id = times.container`, containers, completed, active, used)
}

func updateClaim(container string, c Claim) statement {
	return stmt(`UPDATE claims SET completed_at = $2, active_at = $3, used_at = $4 WHERE container_id = $1`,
		container, millis(c.Completed), millis(c.Active), millis(c.Used))
}

// DisplaceClaim retires a claim's container, and keeps its times in the tenant's [OwnerRecord] for the next.
func (s *Store) DisplaceClaim(ctx context.Context, key Key, container string, c Claim) error {
	return s.commit(ctx, append(slices.Concat(s.asOwner(key), moveTo(container, Retiring)),
		stmt(`INSERT INTO owners (name, pool_id, claimed_at, active_at, used_at) VALUES ($1, $2, $3, $4, $5)
			ON CONFLICT (name, pool_id) DO UPDATE SET claimed_at = $3, active_at = $4, used_at = $5`,
			key.Tenant, key.Pool, millis(c.Created), millis(c.Active), millis(c.Used)))...)
}

// EndDisplacedClaim ends a displaced claim.
func (s *Store) EndDisplacedClaim(ctx context.Context, key Key) error {
	return s.commit(ctx, append(s.asOwner(key), s.dropDisplaced(key))...)
}

func (s *Store) dropDisplaced(key Key) statement {
	if s.node == "" { // the row has no epoch to keep
		return stmt(`DELETE FROM owners WHERE name = $1 AND pool_id = $2`, key.Tenant, key.Pool)
	}
	return stmt(`UPDATE owners SET claimed_at = 0, active_at = 0, used_at = 0 WHERE name = $1 AND pool_id = $2 AND claimed_at > 0`, key.Tenant, key.Pool)
}

// Reserve ends a claim, and keeps its container for the tenant.
func (s *Store) Reserve(ctx context.Context, key Key, container string, until time.Time) error {
	return s.commit(ctx, append(s.holdFor(key, container, Reserved),
		stmt(`INSERT INTO reservations (tenant_id, pool_id, container_id, expires_at) VALUES ($1, $2, $3, $4)`,
			key.Tenant, key.Pool, container, millis(until)))...)
}

// Expire ends a claim for a reason that the tenant keeps, and retires its container.
func (s *Store) Expire(ctx context.Context, key Key, container string, why Expiry) error {
	return s.commit(ctx, append(slices.Concat(s.asOwner(key), moveTo(container, Retiring)), s.dropDisplaced(key),
		stmt(`UPDATE tenants SET expiry_code = $3, expiry_elapsed_ms = $4, expiry_limit_ms = $5 WHERE id = $1 AND pool_id = $2`,
			key.Tenant, key.Pool, why.Code, why.Elapsed.Milliseconds(), why.Limit.Milliseconds()))...)
}
