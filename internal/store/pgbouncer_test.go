package store

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

func TestNodesStartAndWorkTogetherBehindPgBouncer(t *testing.T) {
	t.Parallel()
	const nodeCount, claimsEach = 6, 5
	for _, pool := range []struct {
		mode pg.PoolMode
		size int
	}{{pg.SessionMode, nodeCount * maxConnections}, {pg.TransactionMode, 3}, {pg.TransactionMode, 1}} {
		t.Run(fmt.Sprint(pool.mode, " mode with ", pool.size), func(t *testing.T) {
			t.Parallel()
			direct := pg.Database(t)
			// A pooler takes no start-up parameter that could undo this.
			pg.Exec(t, direct, `DO $$ BEGIN
				EXECUTE format('ALTER DATABASE %I SET default_transaction_isolation = serializable', current_database()); END $$`)
			url := pg.Bouncer(t, direct, pool.mode, pool.size)
			secrets := make([]string, nodeCount)
			var nodes errgroup.Group
			for i := range nodeCount {
				nodes.Go(func() error {
					s, err := Connect(t.Context(), url, slog.New(slog.DiscardHandler))
					if err != nil {
						return err
					}
					defer s.Close()
					secrets[i], err = s.Nodes().Secret(t.Context(), "link", fmt.Sprint("secret ", i))
					if err != nil {
						return err
					}
					return claimMany(t, s, fmt.Sprint("node", i), claimsEach)
				})
			}
			testenv.Check(t, nodes.Wait())
			for _, secret := range secrets {
				same(t, secret, secrets[0])
			}
			claims, err := connect(t, url).Nodes().CountClaims(t.Context())
			testenv.Check(t, err)
			for i := range nodeCount {
				same(t, claims[fmt.Sprint("node", i)], claimsEach)
			}
		})
	}
}

// claimMany registers s as a node, and claims new containers for new tenants side by side.
func claimMany(t *testing.T, s *Store, node string, count int) error {
	t.Helper()
	s.SetNode(node)
	if _, err := s.Nodes().Register(t.Context(), node, node, time.Hour); err != nil {
		return err
	}
	var claims errgroup.Group
	for i := range count {
		claims.Go(func() error {
			id := fmt.Sprint(node, "-", i)
			if err := s.AddContainer(t.Context(), Container{ID: id, Pool: "p", Status: Warm}, 1000); err != nil {
				return err
			}
			if _, err := s.AcquireOwnership(t.Context(), Key{"p", id}); err != nil {
				return err
			}
			return s.BeginClaim(t.Context(), Key{"p", id}, id, time.Now())
		})
	}
	return claims.Wait()
}

func TestTransactionsBehindPgBouncerHaveOurSettingsAndLeaveNoneBehind(t *testing.T) {
	t.Parallel()
	s := connect(t, pg.Bouncer(t, pg.Database(t), pg.TransactionMode, 1))
	const timeout = `SELECT current_setting('idle_in_transaction_session_timeout')`
	tx, err := s.db.pool.BeginTx(t.Context(), nil)
	testenv.Check(t, err)
	var inside string
	testenv.Check(t, tx.QueryRow(timeout).Scan(&inside))
	testenv.Check(t, tx.Commit())
	same(t, inside, idleTransactionTimeout.String())

	left, err := query(t.Context(), s.db, stmt(timeout+`
		UNION ALL SELECT name FROM pg_prepared_statements
		UNION ALL SELECT mode FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()`), column[string])
	testenv.Check(t, err)
	same(t, left, []string{"0"})
}
