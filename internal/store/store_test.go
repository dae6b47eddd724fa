package store

import (
	"fmt"
	"log/slog"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sync/errgroup"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

// open returns the store in dir, and what opening it logged.
func open(t *testing.T, dir string) (*Store, string) {
	t.Helper()
	var log strings.Builder
	s, err := Open(t.Context(), dir, slog.New(slog.NewTextHandler(&log, nil)))
	testenv.Check(t, err)
	t.Cleanup(func() { s.Close() })
	return s, log.String()
}

func connect(t *testing.T, url string) *Store {
	t.Helper()
	s, err := Connect(t.Context(), url, slog.New(slog.DiscardHandler))
	testenv.Check(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// onBoth runs a test of the contract on an empty store of each kind.
func onBoth(t *testing.T, test func(t *testing.T, s *Store)) {
	t.Parallel()
	t.Run("SQLite", func(t *testing.T) {
		s, _ := open(t, t.TempDir())
		test(t, s)
	})
	t.Run("PostgreSQL", func(t *testing.T) { test(t, connect(t, pg.Database(t))) })
	t.Run("PgBouncer", func(t *testing.T) { test(t, connect(t, pg.Bouncer(t, pg.Database(t), pg.TransactionMode, 2))) })
}

func addTenant(t *testing.T, s *Store, id string) {
	t.Helper()
	_, err := s.AddTenants(t.Context(), []Key{{"p", id}})
	testenv.Check(t, err)
}

func tenantsOf(t *testing.T, s *Store) string {
	t.Helper()
	tenants, err := s.Tenants(t.Context(), Key{}, 1000)
	testenv.Check(t, err)
	var ids []string
	for _, tenant := range tenants {
		ids = append(ids, tenant.Tenant)
	}
	return strings.Join(ids, " ")
}

func TestConcurrentWritesAllSucceed(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		var group errgroup.Group
		for i := range 32 {
			group.Go(func() error { return s.PutContainer(t.Context(), Container{ID: fmt.Sprint(i)}) })
		}
		testenv.Check(t, group.Wait())
		same(t, len(containerRecords(t, s)), 32)
	})
}

func TestActivityIsBoundedAndPaged(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		newest := Activity{maxActivity + 3, time.UnixMilli(5), "a@p", "claimed", strings.Repeat("é", maxMessage+1)}
		testenv.Check(t, s.db.commit(t.Context(), stmt(`WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
		INSERT INTO activity (at, service, type, message) SELECT 0, '', '', '' FROM n`, maxActivity+2)))
		testenv.Check(t, s.AppendActivity(t.Context(), []Activity{newest}))
		newest.Message = strings.Repeat("é", maxMessage)
		for before, want := range map[int64][]Activity{math.MaxInt64: {newest, {ID: newest.ID - 1}}, 7: {{ID: 6}, {ID: 5}}, 5: {{ID: 4}}} {
			got, err := s.Activity(t.Context(), before, 2)
			testenv.Check(t, err)
			same(t, got, want)
		}
	})
}

func TestClockIsInMilliseconds(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		before := time.Now().UnixMilli() - 1 // SQLite's passes through a float
		now, err := query(t.Context(), s.db, stmt(`SELECT `+s.db.now), column[int64])
		testenv.Check(t, err)
		if after := time.Now().UnixMilli() + 1; now[0] < before || now[0] > after {
			t.Errorf("%d is not between %d and %d", now[0], before, after)
		}
	})
}

func TestAnyBytesCanBeLoggedAndLookedUp(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		testenv.Check(t, s.AppendActivity(t.Context(), []Activity{{Message: "said \xff\x00"}, {Message: "next"}}))
		got, err := s.Activity(t.Context(), math.MaxInt64, 9)
		testenv.Check(t, err)
		same(t, []any{len(got), strings.HasPrefix(got[1].Message, "said ")}, []any{2, true})
		addTenant(t, s, "a")
		for _, id := range []string{"a\x00", "a\xff"} {
			found, err := s.TenantsWithID(t.Context(), id)
			same(t, []any{len(found), err}, []any{0, nil})
		}
	})
}

func TestSyncsAndCacheEntriesComeBackAsWritten(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		ctx, key, at := t.Context(), Key{"p", "acme"}, time.UnixMilli(1<<41)
		addTenant(t, s, "acme")
		for _, n := range []int{1, 2} {
			sync := SyncRecord{SyncFailing, "id", at, n, 3, at, []SyncError{{at, "no\x00room"}}}
			testenv.Check(t, s.PutSyncRecord(ctx, key, sync))
			got, err := s.SyncRecord(ctx, key)
			same(t, []any{got, err}, []any{sync, nil})

			entry := CacheEntry{key, n == 1, 1 << 40, 2, at, 3, n == 2, at, at, "room"}
			testenv.Check(t, s.UpdateCache(ctx, []CacheEntry{entry, {Key: Key{"p", "gone"}}}, []Key{{"p", "gone"}}))
			entries, err := s.CacheEntries(ctx)
			same(t, []any{entries, err}, []any{[]CacheEntry{entry}, nil})
		}
	})
}
