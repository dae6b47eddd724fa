package store

import (
	"context"
	"errors"
)

// ErrPoolAtMaxSize means that a pool's containers on all nodes together have reached its largest size.
var ErrPoolAtMaxSize = errors.New("the pool is full across the cluster")

// poolSizeSQL returns an SQL expression that counts the containers of the pool
// $1 on live nodes. The containers of a lost node serve nobody.
func poolSizeSQL(db *database) string {
	return `(SELECT COUNT(*) FROM containers WHERE pool_id = $1 AND node_id = ANY (ARRAY(SELECT id FROM nodes WHERE expires_at > ` + db.now + `)))`
}

// AddContainer adds a new container. In a cluster it fails with ErrPoolAtMaxSize if the
// pool has maxSize containers on all live nodes together.
func (s *Store) AddContainer(ctx context.Context, c Container, maxSize int) error {
	if s.node == "" { // outside a cluster the pool enforces its size itself
		return s.PutContainer(ctx, c)
	}
	check := stmt(`SELECT 1 WHERE `+poolSizeSQL(s.db)+` < $2`, c.Pool, maxSize)
	return s.db.commit(ctx, advisoryLock("pool "+c.Pool), check.orFail(ErrPoolAtMaxSize), s.upsertContainer(c))
}

// PoolSize counts a pool's containers on all live nodes.
func (s *Store) PoolSize(ctx context.Context, pool string) (int, error) {
	return queryOne(ctx, s.db, stmt(`SELECT `+poolSizeSQL(s.db), pool), column[int])
}

// NodeCapacity is what a node can offer a tenant.
type NodeCapacity struct {
	Node
	// Warm says that the node has a warm container in the pool. Spare says that it has a container that is being made,
	// or a reserved container that could be retired. Cached says that it has a local copy of the tenant's files.
	Warm, Spare, Cached bool
}

// NodeCapacities returns what each node can offer the tenant, leaving out the nodes that are expired, stopped or draining.
func (s *Store) NodeCapacities(ctx context.Context, key Key) ([]NodeCapacity, error) {
	// Subqueries with a limit are probed for each node, where EXISTS may scan the table once.
	has := func(from string) string {
		return `(SELECT true FROM ` + from + ` AND node_id = n.id AND pool_id = $1 LIMIT 1) IS NOT NULL`
	}
	return query(ctx, s.db, stmt(`SELECT `+nodeColumns(s.db)+`, `+
		has(`containers WHERE status = $3`)+`, `+has(`containers WHERE status IN ($4, $5)`)+`, `+has(`cache_entries WHERE has_copy AND tenant_id = $2`)+`
		FROM nodes n WHERE expires_at > `+s.db.now+` AND NOT stopped AND NOT draining`, key.Pool, key.Tenant, Warm, Creating, Reserved),
		func(c *NodeCapacity) []any { return append(c.fields(), &c.Warm, &c.Spare, &c.Cached) })
}
