package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"testing"
)

// Suite holds what the tests of one package share, and is costly to make:
// binaries and images. TestMain closes it.
type Suite struct {
	// Race has dormouse built with the race detector, which needs a C compiler.
	Race bool

	mu       sync.Mutex
	made     map[string]func() (string, error)
	cleanups []func()
}

// Close removes what the suite made.
func (s *Suite) Close() {
	for _, cleanup := range s.cleanups {
		cleanup()
	}
}

func (s *Suite) once(tb testing.TB, key string, create func() (string, error)) string {
	tb.Helper()
	s.mu.Lock()
	if s.made == nil {
		s.made = map[string]func() (string, error){}
	}
	if s.made[key] == nil {
		s.made[key] = sync.OnceValues(create)
	}
	get := s.made[key]
	s.mu.Unlock()
	result, err := get()
	Check(tb, err)
	return result
}

func (s *Suite) atClose(cleanup func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, cleanup)
}

// Dormouse returns the path of the static binary, built from this checkout with any further flags of "go build".
func (s *Suite) Dormouse(tb testing.TB, flags ...string) string {
	tb.Helper()
	if s.Race {
		flags = append(slices.Clip(flags), "-race", "-ldflags=-linkmode=external -extldflags=-static")
	}
	return s.build(tb, "dormouse/cmd/dormouse", flags...)
}

// App returns the path of the test app's static binary.
func (s *Suite) App(tb testing.TB) string {
	tb.Helper()
	return s.build(tb, "dormouse/internal/testenv/app")
}

// SQLiteApp returns the path of the static binary of an app that keeps a SQLite database.
func (s *Suite) SQLiteApp(tb testing.TB) string {
	tb.Helper()
	return s.build(tb, "dormouse/internal/testenv/sqliteapp")
}

// SoakApp returns the path of the static binary of an app that records the id of each request.
func (s *Suite) SoakApp(tb testing.TB) string {
	tb.Helper()
	return s.build(tb, "dormouse/internal/testenv/soakapp")
}

func (s *Suite) build(tb testing.TB, pkg string, flags ...string) string {
	tb.Helper()
	return s.once(tb, fmt.Sprint(pkg, flags), func() (string, error) {
		dir, err := os.MkdirTemp("", "dormouse-test-") //nolint:usetesting // it outlasts the test that first needs it
		if err != nil {
			return "", err
		}
		s.atClose(func() { os.RemoveAll(dir) })
		binary := filepath.Join(dir, path.Base(pkg))
		cmd := exec.Command("go", slices.Concat([]string{"build", "-ldflags=-s", "-o", binary}, flags, []string{pkg})...)
		if !slices.Contains(flags, "-race") {
			cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0")
		}
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("build %s: %w\n%s", pkg, err, out)
		}
		return binary, nil
	})
}
