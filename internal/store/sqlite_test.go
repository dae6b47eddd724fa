package store

import (
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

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
			testenv.Check(t, s.db.pool.QueryRow("PRAGMA "+pragma).Scan(&got))
			same(t, got, want)
		}
		testenv.Check(t, s.Close())
		s, log := open(t, dir) // which finds nothing left to migrate
		same(t, tenantsOf(t, s)+log, "acme")
	}
}

func TestDatabaseOfANewerReleaseIsRefusedAndLeftAlone(t *testing.T) {
	s, _ := open(t, t.TempDir())
	testenv.Check(t, s.db.commit(t.Context(), stmt(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, 1)`)))
	testenv.Check(t, s.Close())
	before := read(t, filepath.Join(s.db.dir, FileName))
	if _, err := Open(t.Context(), s.db.dir, slog.New(slog.DiscardHandler)); !strings.Contains(fmt.Sprint(err), "a newer release wrote it") {
		t.Errorf("got %v", err)
	}
	same(t, read(t, filepath.Join(s.db.dir, FileName)), before)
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
	same(t, []any{tenantsOf(t, s), containerRecords(t, s)["c"].Status, len(left)}, []any{"", Warm, 0})

	testenv.Check(t, os.Remove(dir+"/filler"))
	testenv.Check(t, s.BeginClaim(t.Context(), Key{"p", "bob"}, "c", time.Now()))
	testenv.Check(t, s.Close())
	s, log := open(t, dir)
	same(t, tenantsOf(t, s)+log, "bob")
}
