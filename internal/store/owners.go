package store

import (
	"context"
	"errors"
	"time"
)

// ErrNotOwner means that a node tried to take or change a tenant that another node owns.
var ErrNotOwner = errors.New("another node owns the tenant")

// EngineKey is the key under which the services of an engine are owned.
func EngineKey(identity string) Key { return Key{Tenant: identity} }

// IsEngine reports whether the key is an [EngineKey], and not a tenant's.
func (k Key) IsEngine() bool { return k.Pool == "" }

// OwnerRecord says that a node owns a tenant or an engine.
type OwnerRecord struct {
	Key
	// Epoch rises with each new owner.
	Epoch int64
	// Claim has the times of a displaced claim, which has yet to be completed in its
	// next container. It is zero if there is no such claim.
	Claim ClaimTimes
}

// fields returns the pointers that a row of owners is scanned into.
func (r *OwnerRecord) fields() []any {
	return []any{&r.Pool, &r.Tenant, &r.Epoch, scanTime(&r.Claim.Created), scanTime(&r.Claim.Active), scanTime(&r.Claim.Used)}
}

// Owner returns the node that owns key, or the zero Node. If the result is not live, the key is free to take.
func (s *Store) Owner(ctx context.Context, key Key) (Node, error) {
	return queryOne(ctx, s.db, stmt(`SELECT `+nodeColumns(s.db)+` FROM owners o JOIN nodes n ON n.id = o.node_id WHERE o.name = $1 AND o.pool_id = $2`,
		key.Tenant, key.Pool), (*Node).fields)
}

// selectOwnerRecords selects the owner records of the node $1.
const selectOwnerRecords = `SELECT pool_id, name, epoch, claimed_at, active_at, used_at FROM owners WHERE node_id = $1`

// OwnerRecords returns the records of all that this node owns. Outside a cluster, only a displaced claim has a record.
func (s *Store) OwnerRecords(ctx context.Context) ([]OwnerRecord, error) {
	return query(ctx, s.db.withPriority(), stmt(selectOwnerRecords, s.node), (*OwnerRecord).fields)
}

// AcquireOwnership makes this node the owner of a key that is free or whose owner has expired, under a higher epoch, and returns
// the key's record, also if this node owned it already. Otherwise, or if this node's own row has expired, it fails with
// ErrNotOwner. The tenant's container on another node is marked as retiring, and a claim on it is returned as a displaced claim.
func (s *Store) AcquireOwnership(ctx context.Context, key Key) (OwnerRecord, error) {
	args := []any{key.Tenant, key.Pool, s.node}
	// The lock on the other node's row makes that node's Revive wait, so that it then finds the key gone.
	// The epoch is at least the time, so that it still rises after an old backup of the database is restored.
	take := stmt(`UPDATE owners SET node_id = $3, epoch = GREATEST(epoch + 1, `+s.db.now+`) WHERE name = $1 AND pool_id = $2
		AND (node_id = '' OR EXISTS (SELECT 1 FROM nodes WHERE id = owners.node_id AND id <> $3 AND expires_at <= `+s.db.now+` FOR SHARE))
		AND EXISTS (SELECT 1 FROM nodes WHERE id = $3 AND expires_at > `+s.db.now+`)`, args...)
	const onOtherNode = ` tenant_id = $1 AND pool_id = $2 AND EXISTS (SELECT 1 FROM containers WHERE id = container_id AND node_id <> $3)`
	err := s.db.commit(ctx, lockTenant(key),
		stmt(`INSERT INTO owners (name, pool_id) VALUES ($1, $2) ON CONFLICT DO NOTHING`, key.Tenant, key.Pool), take.orFail(ErrNotOwner),
		stmt(`WITH claimed AS (DELETE FROM claims WHERE`+onOtherNode+` RETURNING *),
			reserved AS (DELETE FROM reservations WHERE`+onOtherNode+` RETURNING container_id),
			retired AS (UPDATE containers SET status = $4 WHERE id IN (SELECT container_id FROM claimed UNION ALL SELECT container_id FROM reserved))
			UPDATE owners SET claimed_at = c.created_at,
				active_at = GREATEST(c.active_at, c.created_at, owners.active_at), used_at = GREATEST(c.used_at, c.created_at, owners.used_at)
			FROM claimed c WHERE name = $1 AND owners.pool_id = $2`, append(args, Retiring)...))
	if err != nil && !errors.Is(err, ErrNotOwner) {
		return OwnerRecord{}, err
	}
	// The record is read even after ErrNotOwner: an earlier attempt, whose response was lost, may have taken the key.
	records, err := query(ctx, s.db, stmt(selectOwnerRecords+` AND name = $2 AND pool_id = $3`, s.node, key.Tenant, key.Pool), (*OwnerRecord).fields)
	if err != nil {
		return OwnerRecord{}, err
	} else if len(records) == 0 {
		return OwnerRecord{}, ErrNotOwner
	}
	return records[0], nil
}

// ReleaseOwnership frees a key, and does nothing unless this node owns it. claim replaces the key's
// displaced claim, which the next owner gets. A zero claim leaves none.
func (s *Store) ReleaseOwnership(ctx context.Context, key Key, claim ClaimTimes) error {
	return s.db.commit(ctx, stmt(`UPDATE owners SET node_id = '', claimed_at = $4, active_at = $5, used_at = $6 WHERE name = $1 AND pool_id = $2 AND node_id = $3`,
		key.Tenant, key.Pool, s.node, millis(claim.Created), millis(claim.Active), millis(claim.Used)))
}

// lockTenant returns the statement that serialises the transactions which change a tenant's container or owner.
func lockTenant(key Key) statement { return advisoryLock("tenant " + key.String()) }

// lockAsOwner returns the statements that begin a change to a tenant's claim. They lock the
// tenant, and in a cluster fail with ErrNotOwner unless this node owns it.
func (s *Store) lockAsOwner(key Key) []statement {
	if s.node == "" {
		return []statement{lockTenant(key)}
	}
	check := stmt(`SELECT FROM owners WHERE name = $1 AND pool_id = $2 AND node_id = $3 FOR UPDATE`, key.Tenant, key.Pool, s.node)
	return []statement{lockTenant(key), check.orFail(ErrNotOwner)}
}

// Orphans returns up to limit tenants that have a claim and no live owner, in no fixed order.
func (s *Store) Orphans(ctx context.Context, limit int) ([]Key, error) {
	return query(ctx, s.db, stmt(`WITH lost AS MATERIALIZED (SELECT id FROM nodes WHERE expires_at <= `+s.db.now+`)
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
	Claim         ClaimTimes
	ReservedUntil time.Time
}

// Placement returns a tenant's node, with its container and its claim or reservation. It
// returns the zero value for a tenant that no node has ever owned.
func (s *Store) Placement(ctx context.Context, key Key) (Placement, error) {
	return queryOne(ctx, s.db, stmt(`SELECT `+nodeColumns(s.db)+`, COALESCE(l.container_id, r.container_id, ''),
			COALESCE(l.created_at, o.claimed_at), l.completed_at, COALESCE(l.active_at, o.active_at), COALESCE(l.used_at, o.used_at), r.expires_at
		FROM owners o
		LEFT JOIN nodes n ON n.id = o.node_id
		LEFT JOIN claims l ON l.tenant_id = o.name AND l.pool_id = o.pool_id
		LEFT JOIN reservations r ON r.tenant_id = o.name AND r.pool_id = o.pool_id
		WHERE o.name = $1 AND o.pool_id = $2`, key.Tenant, key.Pool), func(p *Placement) []any {
		return append(p.Node.fields(), &p.Container,
			scanTime(&p.Claim.Created), scanTime(&p.Claim.Completed), scanTime(&p.Claim.Active), scanTime(&p.Claim.Used), scanTime(&p.ReservedUntil))
	})
}

// PendingPurges returns the tenants that another node has deleted, and whose local copies this node has yet to remove.
func (s *Store) PendingPurges(ctx context.Context) ([]Key, error) {
	return query(ctx, s.db, stmt(`SELECT pool_id, tenant_id FROM purges WHERE node_id = $1`, s.node), (*Key).fields)
}

// MarkPurged takes a tenant off this node's PendingPurges, once the node has removed its local copy.
func (s *Store) MarkPurged(ctx context.Context, key Key) error {
	return s.db.commit(ctx, stmt(`DELETE FROM purges WHERE node_id = $1 AND tenant_id = $2 AND pool_id = $3`, s.node, key.Tenant, key.Pool))
}
