package store

import (
	"context"
	"time"
)

// Status is the stage of a container's life cycle.
type Status string

// The statuses, in the order of the life cycle. Each is written before it is acted on.
const (
	Creating Status = "creating"
	Warm     Status = "warm"
	Claimed  Status = "claimed"
	Reserved Status = "reserved"
	Retiring Status = "retiring"
)

// Container is a container of a pool.
type Container struct {
	ID, Pool, Provider string
	// Fingerprint identifies the version of the workload that the container was made from.
	Fingerprint, Depth string
	Status             Status
	Created            time.Time
}

// ContainerRecord is a container with the claim or the reservation on it, if any.
type ContainerRecord struct {
	Container
	Tenant        string
	Claim         ClaimTimes
	ReservedUntil time.Time
}

// Containers returns this node's containers, each with its claim or reservation.
func (s *Store) Containers(ctx context.Context) ([]ContainerRecord, error) {
	return query(ctx, s.db, stmt(`
		SELECT c.id, c.pool_id, c.provider, c.fingerprint, c.depth, c.status, c.created_at,
			COALESCE(l.tenant_id, r.tenant_id, ''), l.created_at, l.completed_at, l.active_at, l.used_at, r.expires_at
		FROM containers c
		LEFT JOIN claims l ON l.container_id = c.id
		LEFT JOIN reservations r ON r.container_id = c.id
		WHERE c.node_id = $1`, s.node),
		func(r *ContainerRecord) []any {
			return []any{
				&r.ID, &r.Pool, &r.Provider, &r.Fingerprint, &r.Depth, &r.Status, scanTime(&r.Created), &r.Tenant,
				scanTime(&r.Claim.Created), scanTime(&r.Claim.Completed), scanTime(&r.Claim.Active), scanTime(&r.Claim.Used), scanTime(&r.ReservedUntil),
			}
		})
}

// PutContainer adds a container that no tenant has, or updates its depth and status.
func (s *Store) PutContainer(ctx context.Context, c Container) error {
	return s.db.commit(ctx, s.upsertContainer(c))
}

// upsertContainer returns the statement that adds a container to this node, or updates its depth and status.
func (s *Store) upsertContainer(c Container) statement {
	return stmt(`
		INSERT INTO containers (id, pool_id, provider, fingerprint, depth, status, created_at, node_id) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
		ON CONFLICT (id) DO UPDATE SET depth = excluded.depth, status = excluded.status`,
		c.ID, c.Pool, c.Provider, c.Fingerprint, c.Depth, c.Status, millis(c.Created), s.node)
}

// MarkRetiring marks a container for removal, and ends any claim or reservation on it.
func (s *Store) MarkRetiring(ctx context.Context, id string) error {
	return s.db.commit(ctx, resetContainer(id, Retiring)...)
}

// DeleteContainer deletes a container's row, and with it any claim or reservation on the container.
func (s *Store) DeleteContainer(ctx context.Context, id string) error {
	return s.db.commit(ctx, stmt(`DELETE FROM containers WHERE id = $1`, id))
}

// resetContainer returns the statements that set a container's status and delete any claim or reservation on it.
func resetContainer(id string, status Status) []statement {
	return []statement{
		// The update comes first because it waits for a claim that is being made, which the deletions then see.
		stmt(`UPDATE containers SET status = $2 WHERE id = $1`, id, status),
		stmt(`DELETE FROM claims WHERE container_id = $1`, id),
		stmt(`DELETE FROM reservations WHERE container_id = $1`, id),
	}
}
