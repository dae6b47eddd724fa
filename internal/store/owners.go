package store

import (
	"context"
	"errors"
	"time"
)

// ErrNotOwner is a change to a tenant that another node owns.
var ErrNotOwner = errors.New("another node owns the tenant")

// EngineKey is the key under which the services of an engine are owned.
func EngineKey(identity string) Key { return Key{Tenant: identity} }

// OwnerRecord is a node's title to a tenant or an engine.
type OwnerRecord struct {
	Key
	// Epoch rises with each new owner.
	Epoch int64
	// Claim is one that is displaced: it has yet to be completed in its next container. Without one, it is zero.
	Claim Claim
}

func (d *OwnerRecord) fields() []any {
	return []any{&d.Pool, &d.Tenant, &d.Epoch, timeIn(&d.Claim.Created), timeIn(&d.Claim.Active), timeIn(&d.Claim.Used)}
}

// Owner returns the node that has a key. It is not live if the key is free to take.
func (s *Store) Owner(ctx context.Context, key Key) (Node, error) {
	rows, err := query(ctx, s, stmt(`SELECT `+s.nodeColumns()+` FROM owners o JOIN nodes n ON n.id = o.node_id WHERE o.name = $1 AND o.pool_id = $2`,
		key.Tenant, key.Pool), (*Node).fields)
	if len(rows) == 0 {
		return Node{}, err
	}
	return rows[0], err
}

func (s *Store) queryOwnerRecords(ctx context.Context, where string, args ...any) ([]OwnerRecord, error) {
	return query(ctx, s, stmt(`SELECT pool_id, name, epoch, claimed_at, active_at, used_at FROM owners WHERE node_id = $1`+where,
		append([]any{s.node}, args...)...), (*OwnerRecord).fields)
}

// OwnerRecords returns all of the node's. Outside a cluster, only a displaced claim has one.
func (s *Store) OwnerRecords(ctx context.Context) ([]OwnerRecord, error) {
	return s.ahead().queryOwnerRecords(ctx, "")
}

// AcquireOwnership takes a key that is free, or whose node has expired, and else fails with
// ErrNotOwner. A claim there comes with it, and its container is retired.
func (s *Store) AcquireOwnership(ctx context.Context, key Key) (OwnerRecord, error) {
	args := []any{key.Tenant, key.Pool, s.node}
	// The lock on the other node's row makes its revival wait, so that it finds the key gone.
	// The clock is a floor that keeps epochs rising past an old backup of the database.
	take := stmt(`UPDATE owners SET node_id = $3, epoch = GREATEST(epoch + 1, `+s.now+`) WHERE name = $1 AND pool_id = $2
		AND (node_id = '' OR EXISTS (SELECT 1 FROM nodes WHERE id = owners.node_id AND id <> $3 AND expires_at <= `+s.now+` FOR SHARE))
		AND EXISTS (SELECT 1 FROM nodes WHERE id = $3 AND expires_at > `+s.now+`)`, args...)
	take.unchanged = ErrNotOwner
	const theirs = ` tenant_id = $1 AND pool_id = $2 AND EXISTS (SELECT 1 FROM containers WHERE id = container_id AND node_id <> $3)`
	err := s.commit(ctx, tenantsTurn(key),
		stmt(`INSERT INTO owners (name, pool_id) VALUES ($1, $2) ON CONFLICT DO NOTHING`, key.Tenant, key.Pool), take,
		stmt(`WITH claimed AS (DELETE FROM claims WHERE`+theirs+` RETURNING *),
			reserved AS (DELETE FROM reservations WHERE`+theirs+` RETURNING container_id),
			retired AS (UPDATE containers SET status = $4 WHERE id IN (SELECT container_id FROM claimed UNION ALL SELECT container_id FROM reserved))
			UPDATE owners SET claimed_at = c.created_at,
				active_at = GREATEST(c.active_at, c.created_at, owners.active_at), used_at = GREATEST(c.used_at, c.created_at, owners.used_at)
			FROM claimed c WHERE name = $1 AND owners.pool_id = $2`, append(args, Retiring)...))
	if err != nil && !errors.Is(err, ErrNotOwner) {
		return OwnerRecord{}, err
	}
	// Also after a refusal: it may be ours from an attempt whose answer was lost.
	deeds, err := s.queryOwnerRecords(ctx, ` AND name = $2 AND pool_id = $3`, key.Tenant, key.Pool)
	if err == nil && len(deeds) == 0 {
		err = ErrNotOwner
	}
	if err != nil {
		return OwnerRecord{}, err
	}
	return deeds[0], nil
}

// ReleaseOwnership frees a key. A claim that is not zero is left for the next owner.
func (s *Store) ReleaseOwnership(ctx context.Context, key Key, claim Claim) error {
	return s.commit(ctx, stmt(`UPDATE owners SET node_id = '', claimed_at = $4, active_at = $5, used_at = $6 WHERE name = $1 AND pool_id = $2 AND node_id = $3`,
		key.Tenant, key.Pool, s.node, millis(claim.Created), millis(claim.Active), millis(claim.Used)))
}

// tenantsTurn keeps apart what changes who holds or owns a tenant.
func tenantsTurn(key Key) statement { return turn("tenant " + key.String()) }

// asOwner begins a change to a tenant's claim, which a node may make only as its owner.
func (s *Store) asOwner(key Key) []statement {
	if s.node == "" {
		return []statement{tenantsTurn(key)}
	}
	guard := stmt(`SELECT FROM owners WHERE name = $1 AND pool_id = $2 AND node_id = $3 FOR UPDATE`, key.Tenant, key.Pool, s.node)
	guard.unchanged = ErrNotOwner
	return []statement{tenantsTurn(key), guard}
}

// Orphans returns up to limit tenants that have a claim and no live owner, in no fixed order.
func (s *Store) Orphans(ctx context.Context, limit int) ([]Key, error) {
	return query(ctx, s, stmt(`WITH lost AS MATERIALIZED (SELECT id FROM nodes WHERE expires_at <= `+s.now+`)
		SELECT * FROM (
			SELECT pool_id, name FROM owners WHERE claimed_at > 0 AND node_id = ANY (ARRAY(SELECT id FROM lost UNION ALL SELECT ''))
			UNION ALL
			SELECT l.pool_id, l.tenant_id FROM containers c JOIN claims l ON l.container_id = c.id WHERE c.node_id = ANY (ARRAY(SELECT id FROM lost))
		) orphans ORDER BY random() LIMIT $1`, limit), (*Key).fields)
}

// Placement is where in a cluster a tenant is.
type Placement struct {
	Node Node
	// Container is empty for a claim that is between two nodes.
	Container     string
	Claim         Claim
	ReservedUntil time.Time
}

// Placement returns the zero value for a tenant that no node has had.
func (s *Store) Placement(ctx context.Context, key Key) (Placement, error) {
	rows, err := query(ctx, s, stmt(`SELECT `+s.nodeColumns()+`, COALESCE(l.container_id, r.container_id, ''),
			COALESCE(l.created_at, o.claimed_at), l.completed_at, COALESCE(l.active_at, o.active_at), COALESCE(l.used_at, o.used_at), r.expires_at
		FROM owners o
		LEFT JOIN nodes n ON n.id = o.node_id
		LEFT JOIN claims l ON l.tenant_id = o.name AND l.pool_id = o.pool_id
		LEFT JOIN reservations r ON r.tenant_id = o.name AND r.pool_id = o.pool_id
		WHERE o.name = $1 AND o.pool_id = $2`, key.Tenant, key.Pool), func(w *Placement) []any {
		return append(w.Node.fields(), &w.Container,
			timeIn(&w.Claim.Created), timeIn(&w.Claim.Completed), timeIn(&w.Claim.Active), timeIn(&w.Claim.Used), timeIn(&w.ReservedUntil))
	})
	if len(rows) == 0 {
		return Placement{}, err
	}
	return rows[0], err
}

// PendingPurges returns the tenants that were deleted elsewhere while this node had a copy.
func (s *Store) PendingPurges(ctx context.Context) ([]Key, error) {
	return query(ctx, s, stmt(`SELECT pool_id, tenant_id FROM purges WHERE node_id = $1`, s.node), (*Key).fields)
}

// MarkPurged notes that the copy is gone.
func (s *Store) MarkPurged(ctx context.Context, key Key) error {
	return s.commit(ctx, stmt(`DELETE FROM purges WHERE node_id = $1 AND tenant_id = $2 AND pool_id = $3`, s.node, key.Tenant, key.Pool))
}
