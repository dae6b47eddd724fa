package store

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"
)

// What a node's row can refuse.
var (
	ErrExpired = errors.New("the node's row has expired")
	// ErrDuplicateNode is another process that has the node's id.
	ErrDuplicateNode = errors.New("another process is running as this node")
)

// Node is a member of a cluster.
type Node struct {
	ID string
	// Run counts its starts.
	Run               int64
	Host, Address     string
	Stopped, Draining bool
	// Left is the time until it expires, and negative after.
	Left time.Duration
	// Revision rises when its hosts change.
	Revision int64
}

// Live reports whether what the node owns is still its own.
func (n Node) Live() bool { return n.Left > 0 }

// SetNode makes the store that of one node: its containers, its cache, and what it owns. It comes before any other use.
func (s *Store) SetNode(node string) { s.node = node }

// Register begins a run of the node. It fails with ErrDuplicateNode while one in another place has yet to stop or expire.
func (s *Store) Register(ctx context.Context, host, address string, ttl time.Duration) (run int64, err error) {
	runs, err := query(ctx, s, stmt(`INSERT INTO nodes (id, run, host, address, stopped, draining, expires_at) VALUES ($1, 1, $2, $3, false, false, `+s.now+` + $4)
		ON CONFLICT (id) DO UPDATE SET run = nodes.run + 1, host = $2, address = $3, stopped = false, draining = false, expires_at = excluded.expires_at
		WHERE nodes.stopped OR nodes.expires_at <= `+s.now+` OR (nodes.host, nodes.address) = ($2, $3)
		RETURNING run`, s.node, host, address, ttl.Milliseconds()), column[int64])
	if len(runs) == 0 {
		return 0, cmp.Or(err, ErrDuplicateNode)
	}
	return runs[0], nil
}

// Renew extends all that the node owns. It fails with ErrExpired if any of that may have been taken.
func (s *Store) Renew(ctx context.Context, run int64, ttl time.Duration) error {
	renew := stmt(`UPDATE nodes SET expires_at = `+s.now+` + $3 WHERE id = $1 AND run = $2 AND expires_at > `+s.now, s.node, run, ttl.Milliseconds())
	renew.unchanged = ErrExpired
	return s.ahead().commit(ctx, renew)
}

// Revive is Renew for a node that will look again at what it owns.
func (s *Store) Revive(ctx context.Context, run int64, ttl time.Duration) error {
	revive := stmt(`UPDATE nodes SET expires_at = `+s.now+` + $3 WHERE id = $1 AND run = $2`, s.node, run, ttl.Milliseconds())
	revive.unchanged = ErrDuplicateNode
	return s.ahead().commit(ctx, revive)
}

// Stop ends a run. The node keeps what it owns until it expires, which is now if it has been drained.
func (s *Store) Stop(ctx context.Context, run int64) error {
	return s.commit(ctx, stmt(`UPDATE nodes SET stopped = true,
		expires_at = CASE WHEN draining AND NOT EXISTS (SELECT 1 FROM owners WHERE node_id = $1) THEN 0 ELSE expires_at END
		WHERE id = $1 AND run = $2`, s.node, run))
}

// SetDraining says whether new claims are to go elsewhere.
func (s *Store) SetDraining(ctx context.Context, draining bool) error {
	return s.commit(ctx, stmt(`UPDATE nodes SET draining = $2 WHERE id = $1`, s.node, draining))
}

// nodeColumns reads a row of nodes that is called n, or its absence.
func (s *Store) nodeColumns() string {
	return `COALESCE(n.id, ''), COALESCE(n.run, 0), COALESCE(n.host, ''), COALESCE(n.address, ''), COALESCE(n.stopped, false), COALESCE(n.draining, false),
		n.expires_at - ` + s.now + `, COALESCE(n.revision, 0)`
}

func (n *Node) fields() []any {
	return []any{&n.ID, &n.Run, &n.Host, &n.Address, &n.Stopped, &n.Draining, durationIn(&n.Left), &n.Revision}
}

// lostFor is how long a node that has expired is still listed.
const lostFor = 24 * time.Hour

// Nodes lists them by host and address.
func (s *Store) Nodes(ctx context.Context) ([]Node, error) {
	return query(ctx, s, stmt(`SELECT `+s.nodeColumns()+` FROM nodes n WHERE expires_at > `+s.now+` - $1 ORDER BY host, address, id`,
		lostFor.Milliseconds()), (*Node).fields)
}

// ClaimsByNode counts the claimed containers of each node.
func (s *Store) ClaimsByNode(ctx context.Context) (map[string]int, error) {
	type count struct {
		node   string
		claims int
	}
	rows, err := query(ctx, s, stmt(`SELECT node_id, COUNT(*) FROM containers WHERE status = $1 GROUP BY node_id`, Claimed),
		func(c *count) []any { return []any{&c.node, &c.claims} })
	counts := map[string]int{}
	for _, row := range rows {
		counts[row.node] = row.claims
	}
	return counts, err
}

// SetHosts publishes the hosts that the node has routes for.
func (s *Store) SetHosts(ctx context.Context, hosts []string) error {
	return s.commit(ctx, stmt(`UPDATE nodes SET hosts = $2, revision = revision + 1 WHERE id = $1 AND hosts <> $2`, s.node, strings.Join(hosts, "\n")))
}

// Hosts returns those that a node has published.
func (s *Store) Hosts(ctx context.Context, node string) ([]string, error) {
	rows, err := query(ctx, s, stmt(`SELECT hosts FROM nodes WHERE id = $1`, node), column[string])
	return strings.Fields(strings.Join(rows, "")), err
}

// Secret returns what the nodes share under a name. The first to ask provides it.
func (s *Store) Secret(ctx context.Context, name, fresh string) (string, error) {
	if err := s.commit(ctx, stmt(`INSERT INTO secrets (name, value) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING`, name, fresh)); err != nil {
		return "", err
	}
	rows, err := query(ctx, s, stmt(`SELECT value FROM secrets WHERE name = $1`, name), column[string])
	return strings.Join(rows, ""), err
}
