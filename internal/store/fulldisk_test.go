package store

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// fillDisk writes files until the filesystem takes no more.
// btrfs finds more space after each flush, so one refusal is not the end.
func fillDisk(t *testing.T, dir string) {
	t.Helper()
	for size := 1 << 20; size >= 1024; {
		testenv.Run(t, "sync", "--file-system", dir)
		written := 0
		for {
			err := os.WriteFile(filepath.Join(dir, rand.Text()), make([]byte, size), 0o600)
			if errors.Is(err, syscall.ENOSPC) {
				break
			}
			testenv.Check(t, err)
			written++
		}
		if written == 0 {
			size /= 4
		}
	}
}

func TestDatabaseIsReadOnAFullDisk(t *testing.T) {
	t.Parallel()
	for name, mount := range map[string]func(testing.TB, int64) string{"tmpfs": testenv.Tmpfs, "btrfs": testenv.Btrfs} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := mount(t, 64<<20)
			s, _ := open(t, dir)
			// The first read after a commit writes to the log's index, which the filling has flushed.
			addTenant(t, s, "acme")
			fillDisk(t, dir)
			same(t, tenantsOf(t, s), "acme")

			// The pool drops a connection whose query was cancelled, and may be left with none.
			s.db.pool.SetMaxIdleConns(0)
			fillDisk(t, dir)
			same(t, tenantsOf(t, s), "acme")
		})
	}
}

func TestDatabaseOpensOnAFullDisk(t *testing.T) {
	t.Parallel()
	dir := testenv.Tmpfs(t, 1<<20)
	s, _ := open(t, dir)
	addTenant(t, s, "acme")
	testenv.Check(t, s.Close())
	fillDisk(t, dir)
	s, log := open(t, dir)
	same(t, tenantsOf(t, s)+log, "acme")
}
