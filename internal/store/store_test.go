package store

import (
	"fmt"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sync/errgroup"

	"dormouse/internal/testenv"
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

func TestDatabaseIsDurablePrivateAndWhereItWasAskedFor(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, dir := range []string{t.TempDir(), "relative", "a b?mode=ro#c%41&'é\xff", "file:d"} {
		testenv.Check(t, os.MkdirAll(dir, 0o700))
		s, _ := open(t, dir)
		addTenant(t, s, "acme")
		backup, err := s.Backup(t.Context())
		testenv.Check(t, err)
		for _, path := range []string{dir + "/dormouse.db", dir + "/dormouse.db-wal", backup} {
			info, err := os.Stat(path)
			testenv.Check(t, err)
			same(t, info.Mode(), 0o600)
		}
		for pragma, want := range map[string]string{"journal_mode": "wal", "synchronous": "2", "foreign_keys": "1"} {
			var got string
			testenv.Check(t, s.db.QueryRow("PRAGMA "+pragma).Scan(&got))
			same(t, got, want)
		}
		testenv.Check(t, s.Close())
		s, log := open(t, dir) // which finds nothing left to migrate
		same(t, tenantsOf(t, s)+log, "acme")
	}
}

func TestDatabaseOfANewerReleaseIsRefusedAndLeftAlone(t *testing.T) {
	s, _ := open(t, t.TempDir())
	testenv.Check(t, s.commit(t.Context(), stmt(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, 1)`)))
	testenv.Check(t, s.Close())
	before := read(t, filepath.Join(s.dir, fileName))
	if _, err := Open(t.Context(), s.dir, slog.New(slog.DiscardHandler)); !strings.Contains(fmt.Sprint(err), "a newer release wrote it") {
		t.Errorf("got %v", err)
	}
	same(t, read(t, filepath.Join(s.dir, fileName)), before)
}

func TestConcurrentWritesWaitTheirTurn(t *testing.T) {
	s, _ := open(t, t.TempDir())
	var group errgroup.Group
	for i := range 32 {
		group.Go(func() error { return s.PutContainer(t.Context(), Container{ID: fmt.Sprint(i)}) })
	}
	testenv.Check(t, group.Wait())
	same(t, len(holdings(t, s)), 32)
}

func TestActivityIsBoundedAndPaged(t *testing.T) {
	s, _ := open(t, t.TempDir())
	newest := Activity{maxActivity + 3, time.UnixMilli(5), "a@p", "claimed", strings.Repeat("é", maxMessage+1)}
	testenv.Check(t, s.commit(t.Context(), stmt(`WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
		INSERT INTO activity SELECT i, 0, '', '', '' FROM n`, maxActivity+2)))
	testenv.Check(t, s.Record(t.Context(), []Activity{newest}))
	newest.Message = strings.Repeat("é", maxMessage)
	for before, want := range map[int64][]Activity{math.MaxInt64: {newest, {ID: newest.ID - 1}}, 7: {{ID: 6}, {ID: 5}}, 5: {{ID: 4}}} {
		got, err := s.Activity(t.Context(), before, 2)
		testenv.Check(t, err)
		same(t, got, want)
	}
}

func TestFullDiskCommitsNothing(t *testing.T) {
	dir := t.TempDir()
	if exec.Command("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", dir).Run() != nil {
		testenv.Missing(t, "the right to mount a tmpfs")
	}
	t.Cleanup(func() { testenv.Run(t, "umount", dir) })
	s, _ := open(t, dir)
	testenv.Check(t, s.PutContainer(t.Context(), Container{ID: "c", Status: Warm}))
	_ = os.WriteFile(dir+"/filler", make([]byte, 1<<20), 0o600) // as much as fits

	_, backupErr := s.Backup(t.Context())
	for _, err := range []error{backupErr, s.BeginClaim(t.Context(), Key{"p", "acme"}, "c", time.Now())} {
		if !IsFull(err) {
			t.Errorf("got %v", err)
		}
	}
	left, _ := os.ReadDir(filepath.Join(dir, backupDir))
	same(t, []any{tenantsOf(t, s), holdings(t, s)["c"].Status, len(left)}, []any{"", Warm, 0})

	testenv.Check(t, os.Remove(dir+"/filler"))
	testenv.Check(t, s.BeginClaim(t.Context(), Key{"p", "bob"}, "c", time.Now()))
	testenv.Check(t, s.Close())
	s, log := open(t, dir)
	same(t, tenantsOf(t, s)+log, "bob")
}
