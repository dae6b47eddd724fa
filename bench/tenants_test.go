package bench

import (
	"database/sql"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
)

// BenchmarkTenants compares an installation that knows 100,000 tenants with one that
// knows 1,000. Each has 100 claims, and a copy of every other tenant in its cache.
func BenchmarkTenants(b *testing.B) {
	many, few := populated(b, 100_000), populated(b, 1000)
	b.Run("start", func(b *testing.B) {
		restart := func(s *pools.Server) func() time.Duration {
			return func() time.Duration {
				time.Sleep(restBetweenRuns)
				took := startUp(s.Server)
				if claimed := s.Pool().Claimed; claimed != populatedClaims {
					b.Fatalf("%d claims have resumed; want %d", claimed, populatedClaims)
				}
				testenv.Check(b, s.Stop(syscall.SIGTERM))
				return took
			}
		}
		compareTo(b, "1000", restart(many), restart(few))
	})
	many.Serve()
	few.Serve()
	b.Run("claim", func(b *testing.B) {
		claim := func(s *pools.Server) func() time.Duration {
			s.AwaitWarm(1)
			return timedRun(func() { get(b, s.Server, "new.test") }, func() {
				s.Do("tenant", "delete", "new")
				s.AwaitWarm(1)
			})
		}
		compareTo(b, "1000", claim(many), claim(few))
	})
}

const populatedClaims = 100

// populated returns a server that has been stopped. Its tenants without a claim are copies of a real one.
func populated(b *testing.B, tenants int) *pools.Server {
	b.Helper()
	s := pools.With(b, suite.NewServer(b, ""), fmt.Sprintf("image: %s\nroute: {host: '{tenant}.test', tenants: any}\npool: {max_size: %d, affinity_ttl: 0}",
		suite.Image(b, suite.AppImage(b)), 2*populatedClaims))
	s.Serve()
	overwrite(b, filepath.Join(s.Claim("model"), "notes"), 0, 4<<10)
	s.Release("model")
	for i := range populatedClaims {
		s.Claim(fmt.Sprint("claimed", i))
	}
	s.AwaitWarm(1)
	testenv.Check(b, s.Stop(syscall.SIGTERM))

	copies := tenants - populatedClaims - 1
	var files []string
	home := s.Data("tenants", "notes", "model")
	testenv.Check(b, filepath.WalkDir(home, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files = append(files, path)
		}
		return err
	}))
	for _, file := range append(files, s.Data("sink", "tenants", ".dormouse", "notes", "tenants", "model")) {
		content, err := os.ReadFile(file)
		testenv.Check(b, err)
		for i := range copies {
			path := strings.Replace(file, "/model", fmt.Sprint("/t", i), 1)
			testenv.Check(b, os.MkdirAll(filepath.Dir(path), 0o700))
			testenv.Check(b, os.WriteFile(path, content, 0o600))
		}
	}
	db, err := sql.Open("sqlite", s.Data(store.FileName))
	testenv.Check(b, err)
	defer db.Close()
	for table, column := range map[string]string{"tenants": "id", "syncs": "tenant_id", "cache_entries": "tenant_id"} {
		_, err := db.ExecContext(b.Context(), fmt.Sprintf(`
			CREATE TABLE copies AS WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT %[3]d)
				SELECT %[1]s.* FROM %[1]s, n WHERE %[2]s = 'model';
			UPDATE copies SET %[2]s = 't' || (rowid - 1);
			INSERT INTO %[1]s SELECT * FROM copies;
			DROP TABLE copies`, table, column, copies))
		testenv.Check(b, err)
	}
	flush(b, s.Dir)
	return s
}
