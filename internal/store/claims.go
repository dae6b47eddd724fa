package store

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

// ClaimTimes says when a claim began and was last used. Its limits and timeouts count from these times.
type ClaimTimes struct {
	Created time.Time
	// Completed is zero until the claim is ready to be used.
	Completed time.Time
	// Active is the last activity that counts against max_idle, and Used the last use of any kind.
	Active, Used time.Time
}

// assignContainer returns the statements that begin a claim or a reservation: lockAsOwner, and then
// resetContainer. They fail if the container is gone or retiring, and rather than give a container to
// two tenants or a tenant two containers, which the keys of a single table cannot rule out.
func (s *Store) assignContainer(key Key, container string, status Status) []statement {
	check := stmt(`UPDATE containers SET status = status WHERE id = $1 AND status <> $4 AND NOT EXISTS (
		SELECT 1 FROM (
			SELECT container_id, tenant_id, pool_id FROM claims WHERE container_id = $1 OR tenant_id = $2
			UNION ALL
			SELECT container_id, tenant_id, pool_id FROM reservations WHERE container_id = $1 OR tenant_id = $2
		) held WHERE (container_id = $1) <> (tenant_id = $2 AND pool_id = $3))`, container, key.Tenant, key.Pool, Retiring)
	conflict := fmt.Errorf("%s cannot hold %s: it is gone or another tenant's, or the tenant holds another", key, container)
	// The check comes after both locks, so that it sees what a competing transaction did to the tenant or the container.
	return slices.Concat(s.lockAsOwner(key), []statement{advisoryLock("container " + container), check.orFail(conflict)}, resetContainer(container, status))
}

// BeginClaim records that a container is claimed for a tenant, in place of the tenant's earlier claim or reservation
// on it. It adds the tenant if it is new, and clears its last expiry. It fails if the container is gone, retiring or
// another tenant's, if the tenant has another container, or in a cluster if this node does not own the tenant.
func (s *Store) BeginClaim(ctx context.Context, key Key, container string, created time.Time) error {
	return s.db.commit(ctx, append(s.assignContainer(key, container, Claimed),
		stmt(`INSERT INTO tenants (id, pool_id, created_at) VALUES ($1, $2, $3)
			ON CONFLICT (id, pool_id) DO UPDATE SET expiry_code = '', expiry_elapsed_ms = 0, expiry_limit_ms = 0`,
			key.Tenant, key.Pool, millis(created)),
		stmt(`INSERT INTO claims (tenant_id, pool_id, container_id, created_at) VALUES ($1, $2, $3, $4)`,
			key.Tenant, key.Pool, container, millis(created)))...)
}

// CompleteClaim writes the times of a claim that is ready to be used. If the claim was displaced, it no longer is.
func (s *Store) CompleteClaim(ctx context.Context, key Key, container string, c ClaimTimes) error {
	return s.db.commit(ctx, append(s.lockAsOwner(key), updateClaim(container, c), s.clearDisplaced(key))...)
}

// UpdateClaims writes the times of claims, apart from Created. They are keyed by container ID. It skips claims that have ended.
func (s *Store) UpdateClaims(ctx context.Context, claims map[string]ClaimTimes) error {
	containers := slices.Sorted(maps.Keys(claims)) // sorted, so that two calls cannot deadlock
	if s.IsPostgres() {
		return s.db.commit(ctx, bulkUpdateClaims(containers, claims))
	}
	var updates []statement
	for _, container := range containers {
		updates = append(updates, updateClaim(container, claims[container]))
	}
	return s.db.commit(ctx, updates...)
}

// bulkUpdateClaims returns one statement that writes the times of all the claims. It is for
// PostgreSQL, which would plan a statement for each claim anew, since none is prepared.
func bulkUpdateClaims(containers []string, claims map[string]ClaimTimes) statement {
	var completed, active, used []int64
	for _, container := range containers {
		c := claims[container]
		completed, active, used = append(completed, millis(c.Completed)), append(active, millis(c.Active)), append(used, millis(c.Used))
	}
	return stmt(`UPDATE claims SET completed_at = times.completed, active_at = times.active, used_at = times.used
		FROM unnest($1::text[], $2::bigint[], $3::bigint[], $4::bigint[]) AS times (container, completed, active, used)
		WHERE container_id = times.container`, containers, completed, active, used)
}

// updateClaim returns the statement that writes the times of the claim on a container.
func updateClaim(container string, c ClaimTimes) statement {
	return stmt(`UPDATE claims SET completed_at = $2, active_at = $3, used_at = $4 WHERE container_id = $1`,
		container, millis(c.Completed), millis(c.Active), millis(c.Used))
}

// DisplaceClaim retires a claim's container without ending the claim. The claim's times
// wait in the tenant's [OwnerRecord] until it has another container.
func (s *Store) DisplaceClaim(ctx context.Context, key Key, container string, c ClaimTimes) error {
	return s.db.commit(ctx, append(slices.Concat(s.lockAsOwner(key), resetContainer(container, Retiring)),
		stmt(`INSERT INTO owners (name, pool_id, claimed_at, active_at, used_at) VALUES ($1, $2, $3, $4, $5)
			ON CONFLICT (name, pool_id) DO UPDATE SET claimed_at = $3, active_at = $4, used_at = $5`,
			key.Tenant, key.Pool, millis(c.Created), millis(c.Active), millis(c.Used)))...)
}

// EndDisplacedClaim ends a claim that is waiting for another container after DisplaceClaim.
func (s *Store) EndDisplacedClaim(ctx context.Context, key Key) error {
	return s.db.commit(ctx, append(s.lockAsOwner(key), s.clearDisplaced(key))...)
}

// clearDisplaced returns the statement that removes a displaced claim from the tenant's owner record.
// Outside a cluster it deletes the whole record.
func (s *Store) clearDisplaced(key Key) statement {
	if s.node == "" { // outside a cluster the row has no epoch to keep
		return stmt(`DELETE FROM owners WHERE name = $1 AND pool_id = $2`, key.Tenant, key.Pool)
	}
	return stmt(`UPDATE owners SET claimed_at = 0, active_at = 0, used_at = 0 WHERE name = $1 AND pool_id = $2 AND claimed_at > 0`, key.Tenant, key.Pool)
}

// Reserve ends a claim, and keeps its container for the tenant until the given time. It fails in the same cases as BeginClaim.
func (s *Store) Reserve(ctx context.Context, key Key, container string, until time.Time) error {
	return s.db.commit(ctx, append(s.assignContainer(key, container, Reserved),
		stmt(`INSERT INTO reservations (tenant_id, pool_id, container_id, expires_at) VALUES ($1, $2, $3, $4)`,
			key.Tenant, key.Pool, container, millis(until)))...)
}

// Expire ends a claim, displaced or not, marks its container as retiring, and records the reason in the tenant's row.
func (s *Store) Expire(ctx context.Context, key Key, container string, why Expiry) error {
	return s.db.commit(ctx, append(slices.Concat(s.lockAsOwner(key), resetContainer(container, Retiring)), s.clearDisplaced(key),
		stmt(`UPDATE tenants SET expiry_code = $3, expiry_elapsed_ms = $4, expiry_limit_ms = $5 WHERE id = $1 AND pool_id = $2`,
			key.Tenant, key.Pool, why.Code, why.Elapsed.Milliseconds(), why.Limit.Milliseconds()))...)
}
