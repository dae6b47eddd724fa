package store

import (
	"context"
	"errors"
	"strings"
	"time"
)

var (
	// ErrExpired means that a node's row expired before the node renewed it.
	ErrExpired = errors.New("the node's row has expired")
	// ErrDuplicateNode means that another process is running with this node's ID.
	ErrDuplicateNode = errors.New("another process is running as this node; each node needs a data directory of its own, and not a copy of another's")
)

// NodeTable stores the nodes of a cluster, and the secrets that they share.
// Of the nodes' rows it changes only that of this node.
type NodeTable struct {
	db *database
	// self is the ID of this node.
	self string
}

// Node is a member of a cluster.
type Node struct {
	ID string
	// Run counts how often the node has started.
	Run               int64
	Host, Address     string
	Stopped, Draining bool
	// ExpiresIn is the time until the node's row expires. It is negative afterwards.
	ExpiresIn time.Duration
	// Revision rises whenever the hosts that the node has routes for change.
	Revision int64
}

// Live reports whether the node's row has not expired, so that the node still owns its tenants and engines.
func (n Node) Live() bool { return n.ExpiresIn > 0 }

// nodeColumns returns the SQL columns that [Node.fields] scans, from a row of
// nodes with the alias n. If an outer join found no such row, they give the zero Node.
func nodeColumns(db *database) string {
	return `COALESCE(n.id, ''), COALESCE(n.run, 0), COALESCE(n.host, ''), COALESCE(n.address, ''), COALESCE(n.stopped, false), COALESCE(n.draining, false),
		n.expires_at - ` + db.now + `, COALESCE(n.revision, 0)`
}

// fields returns the pointers that the columns of nodeColumns are scanned into.
func (n *Node) fields() []any {
	return []any{&n.ID, &n.Run, &n.Host, &n.Address, &n.Stopped, &n.Draining, scanDuration(&n.ExpiresIn), &n.Revision}
}

// Register records that this node has started and is not draining, and returns how often it has started:
// the run that the other methods take. The row expires ttl from now. Register fails with ErrDuplicateNode
// while a process with this ID at another host or address has neither stopped nor expired.
func (t NodeTable) Register(ctx context.Context, host, address string, ttl time.Duration) (run int64, err error) {
	run, err = queryOne(ctx, t.db, stmt(`INSERT INTO nodes (id, run, host, address, stopped, draining, expires_at) VALUES ($1, 1, $2, $3, false, false, `+t.db.now+` + $4)
		ON CONFLICT (id) DO UPDATE SET run = nodes.run + 1, host = $2, address = $3, stopped = false, draining = false, expires_at = excluded.expires_at
		WHERE nodes.stopped OR nodes.expires_at <= `+t.db.now+` OR (nodes.host, nodes.address) = ($2, $3)
		RETURNING run`, t.self, host, address, ttl.Milliseconds()), column[int64])
	if err == nil && run == 0 {
		return 0, ErrDuplicateNode
	}
	return run, err
}

// Renew makes this node's row, and so all that the node owns, expire ttl from now. It fails with ErrExpired if
// the row has expired, since other nodes may then have taken over, or if run is not the node's latest start.
func (t NodeTable) Renew(ctx context.Context, run int64, ttl time.Duration) error {
	renew := stmt(`UPDATE nodes SET expires_at = `+t.db.now+` + $3 WHERE id = $1 AND run = $2 AND expires_at > `+t.db.now, t.self, run, ttl.Milliseconds())
	return t.db.withPriority().commit(ctx, renew.orFail(ErrExpired))
}

// Revive renews this node's row even if it has expired, so the caller must then read
// again what the node owns. It fails with ErrDuplicateNode if another run has begun.
func (t NodeTable) Revive(ctx context.Context, run int64, ttl time.Duration) error {
	revive := stmt(`UPDATE nodes SET expires_at = `+t.db.now+` + $3 WHERE id = $1 AND run = $2`, t.self, run, ttl.Milliseconds())
	return t.db.withPriority().commit(ctx, revive.orFail(ErrDuplicateNode))
}

// MarkStopped records that this node has stopped, unless it has started again since run. The node keeps
// what it owns until its row expires. If it is draining and owns nothing, the row expires at once.
func (t NodeTable) MarkStopped(ctx context.Context, run int64) error {
	return t.db.commit(ctx, stmt(`UPDATE nodes SET stopped = true,
		expires_at = CASE WHEN draining AND NOT EXISTS (SELECT 1 FROM owners WHERE node_id = $1) THEN 0 ELSE expires_at END
		WHERE id = $1 AND run = $2`, t.self, run))
}

// SetDraining records whether this node is draining, in which case new claims go to other nodes.
func (t NodeTable) SetDraining(ctx context.Context, draining bool) error {
	return t.db.commit(ctx, stmt(`UPDATE nodes SET draining = $2 WHERE id = $1`, t.self, draining))
}

// listExpiredFor is how long a node is still listed after its row has expired.
const listExpiredFor = 24 * time.Hour

// List returns the live nodes and those that expired within listExpiredFor, sorted by host and address.
func (t NodeTable) List(ctx context.Context) ([]Node, error) {
	return query(ctx, t.db, stmt(`SELECT `+nodeColumns(t.db)+` FROM nodes n WHERE expires_at > `+t.db.now+` - $1 ORDER BY host, address, id`,
		listExpiredFor.Milliseconds()), (*Node).fields)
}

// CountClaims returns the number of claimed containers by node ID.
func (t NodeTable) CountClaims(ctx context.Context) (map[string]int, error) {
	type count struct {
		node   string
		claims int
	}
	rows, err := query(ctx, t.db, stmt(`SELECT node_id, COUNT(*) FROM containers WHERE status = $1 GROUP BY node_id`, Claimed),
		func(c *count) []any { return []any{&c.node, &c.claims} })
	counts := map[string]int{}
	for _, row := range rows {
		counts[row.node] = row.claims
	}
	return counts, err
}

// SetHosts publishes the hosts that this node has routes for. If they have changed, it raises the node's Revision.
func (t NodeTable) SetHosts(ctx context.Context, hosts []string) error {
	return t.db.commit(ctx, stmt(`UPDATE nodes SET hosts = $2, revision = revision + 1 WHERE id = $1 AND hosts <> $2`, t.self, strings.Join(hosts, "\n")))
}

// Hosts returns the hosts that a node has published with SetHosts.
func (t NodeTable) Hosts(ctx context.Context, node string) ([]string, error) {
	lines, err := queryOne(ctx, t.db, stmt(`SELECT hosts FROM nodes WHERE id = $1`, node), column[string])
	return strings.Fields(lines), err
}

// Secret returns the secret that all nodes share under name. If there is none yet, it stores and returns proposed.
func (t NodeTable) Secret(ctx context.Context, name, proposed string) (string, error) {
	if err := t.db.commit(ctx, stmt(`INSERT INTO secrets (name, value) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING`, name, proposed)); err != nil {
		return "", err
	}
	return queryOne(ctx, t.db, stmt(`SELECT value FROM secrets WHERE name = $1`, name), column[string])
}
