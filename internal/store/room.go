package store

import (
	"context"
	"errors"
)

// ErrPoolAtMaxSize is a pool whose containers on all nodes have reached its size.
var ErrPoolAtMaxSize = errors.New("the pool is full across the cluster")

// poolSize is SQL that counts the containers of the pool $1. Those of a lost node serve nobody.
func (s *Store) poolSize() string {
	return `(SELECT COUNT(*) FROM containers WHERE pool_id = $1 AND node_id = ANY (ARRAY(SELECT id FROM nodes WHERE expires_at > ` + s.now + `)))`
}

// AddContainer is PutContainer for a new one, within a size that holds for all nodes together.
func (s *Store) AddContainer(ctx context.Context, c Container, maxSize int) error {
	if s.node == "" { // the pool counts its own
		return s.PutContainer(ctx, c)
	}
	guard := stmt(`SELECT 1 WHERE `+s.poolSize()+` < $2`, c.Pool, maxSize)
	guard.unchanged = ErrPoolAtMaxSize
	return s.commit(ctx, turn("pool "+c.Pool), guard, s.put(c))
}

// PoolSize counts a pool's containers on all live nodes.
func (s *Store) PoolSize(ctx context.Context, pool string) (int, error) {
	rows, err := query(ctx, s, stmt(`SELECT `+s.poolSize(), pool), column[int])
	if err != nil {
		return 0, err
	}
	return rows[0], nil
}

// NodeCapacity is what a node can offer a tenant.
type NodeCapacity struct {
	Node
	// Spare is a container that is being made, or a reserved one that could make way.
	Warm, Spare, Cached bool
}

// NodeCapacities returns that of each node that takes new claims.
func (s *Store) NodeCapacities(ctx context.Context, key Key) ([]NodeCapacity, error) {
	// Subqueries with a limit are probed for each node, where EXISTS may scan the table once.
	has := func(from string) string {
		return `(SELECT true FROM ` + from + ` AND node_id = n.id AND pool_id = $1 LIMIT 1) IS NOT NULL`
	}
	return query(ctx, s, stmt(`SELECT `+s.nodeColumns()+`, `+
		has(`containers WHERE status = $3`)+`, `+has(`containers WHERE status IN ($4, $5)`)+`, `+has(`cache_entries WHERE has_copy AND tenant_id = $2`)+`
		FROM nodes n WHERE expires_at > `+s.now+` AND NOT stopped AND NOT draining`, key.Pool, key.Tenant, Warm, Creating, Reserved),
		func(r *NodeCapacity) []any { return append(r.fields(), &r.Warm, &r.Spare, &r.Cached) })
}
