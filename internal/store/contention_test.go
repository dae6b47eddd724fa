package store

import (
	"context"
	"sync"
	"testing"
	"time"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

// Anybody can cause queries, by asking for tenants that do not exist.
func TestRenewalDoesNotQueueBehindOtherCalls(t *testing.T) {
	nodes := registerNodes(t, 2)
	s := nodes[0]
	s.db.timeout = time.Hour
	blocker, err := nodes[1].db.pool.BeginTx(t.Context(), nil)
	testenv.Check(t, err)
	defer blocker.Rollback() //nolint:errcheck // it only holds the lock
	testenv.Check(t, stmt(`SET LOCAL idle_in_transaction_session_timeout = 0; LOCK TABLE tenants`).exec(t.Context(), blocker))

	ctx, stopCallers := context.WithCancel(t.Context())
	var callers sync.WaitGroup
	defer callers.Wait()
	defer stopCallers()
	for range 10 * maxConnections {
		callers.Go(func() { _, _ = s.TenantsWithID(ctx, "made-up") })
	}
	testenv.Eventually(t, "the crowd waits", func() bool {
		waiting, _ := query(ctx, nodes[1].db, stmt(`SELECT pid FROM pg_locks WHERE NOT granted AND relation = 'tenants'::regclass`), column[int])
		return len(waiting) >= maxConnections-1
	})

	ctx, cancel := context.WithTimeout(ctx, statementTimeout)
	defer cancel()
	testenv.Check(t, s.Nodes().Renew(ctx, 1, time.Hour))
	testenv.Check(t, s.Nodes().Revive(ctx, 1, time.Hour))
	_, err = s.OwnerRecords(ctx)
	testenv.Check(t, err)
}

func TestOperatorsLockTimeoutCountsAsUnavailable(t *testing.T) {
	t.Parallel()
	url := pg.Database(t)
	holder, s := connect(t, url), connect(t, url+"&lock_timeout=200")
	tx, err := holder.db.pool.BeginTx(t.Context(), nil)
	testenv.Check(t, err)
	defer tx.Rollback() //nolint:errcheck // it only holds the lock
	testenv.Check(t, stmt(`SET LOCAL idle_in_transaction_session_timeout = 0; LOCK TABLE tenants`).exec(t.Context(), tx))
	_, err = s.TenantsWithID(t.Context(), "acme")
	failsWith(t, err, ErrUnavailable)
}
