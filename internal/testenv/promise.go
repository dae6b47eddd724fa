package testenv

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Promised holds the names that exist against a file in promises/, which has one
// on each line. With RECORD=true it adds new ones. It never takes one out.
func Promised(tb testing.TB, file string, names []string) {
	tb.Helper()
	path := filepath.Join(filepath.Dir(Run(tb, "go", "env", "GOMOD")), "promises", file)
	text, err := os.ReadFile(path)
	Check(tb, err)
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, name := range promised {
		if !slices.Contains(names, name) {
			tb.Errorf("%q is gone or has changed, but promises/%s has it; put it back", name, file)
		}
	}
	added := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(promised, name) })
	switch {
	case len(added) == 0:
	case os.Getenv("RECORD") == "true":
		all := slices.Compact(slices.Sorted(slices.Values(append(promised, added...))))
		Check(tb, os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644))
	default:
		tb.Errorf("promises/%s lacks these; if they are to last, run this test with RECORD=true:\n%s", file, strings.Join(added, "\n"))
	}
}
