package store

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

// contents returns every row of the tables, as text that is the same for both databases.
func contents(t *testing.T, s *Store, tables []Moved) (all []string) {
	t.Helper()
	for _, moved := range tables {
		table, err := s.db.readTable(t.Context(), moved.Table)
		testenv.Check(t, err)
		for _, row := range table.rows {
			all = append(all, fmt.Sprintf("%s %#v", moved.Table, row))
		}
	}
	slices.Sort(all)
	return all
}

func TestMoveTakesEveryTableOrNothing(t *testing.T) {
	t.Parallel()
	from, _ := open(t, t.TempDir())
	ctx, url, acme, bob, at := t.Context(), pg.Database(t), Key{"p", "acme"}, Key{"p", "bob"}, time.UnixMilli(1<<41)
	to := connect(t, url)
	testenv.Check(t, errors.Join(
		from.PutContainer(ctx, Container{ID: "a"}), from.BeginClaim(ctx, acme, "a", at),
		from.PutContainer(ctx, Container{ID: "b"}), from.BeginClaim(ctx, bob, "b", at), from.Reserve(ctx, bob, "b", at),
		from.PutSyncRecord(ctx, acme, SyncRecord{State: Synced}),
		from.UpdateCache(ctx, []CacheEntry{{Key: acme, Pinned: true}}, nil),
		from.AppendActivity(ctx, make([]Activity, rowsPerInsert+1)),
		from.db.commit(ctx, stmt(`CREATE TABLE later (data BLOB, note TEXT)`), stmt(`INSERT INTO later VALUES (x'00ff', NULL), (x'', 'é')`)),
	))
	files := fstest.MapFS{"certificates/ca/a/a.key": {Data: []byte("key")}, "locks/stale.lock": {}}

	// The last table loses a row, as if to a fault.
	pg.Exec(t, url, `CREATE TABLE later (data BYTEA, note TEXT);
		CREATE FUNCTION lose() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
		CREATE TRIGGER lose BEFORE INSERT ON later FOR EACH ROW WHEN (NEW.note IS NULL) EXECUTE FUNCTION lose()`)
	if _, err := from.CopyToPostgres(ctx, to, files); !strings.Contains(fmt.Sprint(err), "later did not get its 2 rows") {
		t.Fatalf("got %v", err)
	}
	same(t, tenantsOf(t, to), "")

	pg.Exec(t, url, `DROP TRIGGER lose ON later`)
	moved, err := from.CopyToPostgres(ctx, to, files)
	testenv.Check(t, err)
	for _, want := range []Moved{{"claims", 1}, {"activity", rowsPerInsert + 1}, {"certificates", 1}, {"later", 2}} {
		same(t, slices.Contains(moved, want), true)
	}
	tables := slices.DeleteFunc(moved, func(m Moved) bool { return m.Table == "certificates" })
	same(t, contents(t, to, tables), contents(t, from, tables))
	key, err := to.Certificates().Load(ctx, "certificates/ca/a/a.key")
	same(t, []any{string(key), err}, []any{"key", nil})

	testenv.Check(t, to.AppendActivity(ctx, []Activity{{Message: "next"}}))
	newest, err := to.Activity(ctx, math.MaxInt64, 1)
	same(t, []any{newest, err}, []any{[]Activity{{ID: rowsPerInsert + 2, Message: "next"}}, nil})

	if _, err := from.CopyToPostgres(ctx, to, os.DirFS(t.TempDir()+"/absent")); !errors.Is(err, ErrNotEmpty) {
		t.Errorf("a second move gave %v", err)
	}
}
