package durable

import (
	"os"
	"path/filepath"
	"testing"
)

func TestAFileIsReplacedAndNoTemporaryIsLeft(t *testing.T) {
	for name, write := range map[string]func(string, []byte) error{"synced": WriteFile, "unsynced": WriteFileUnsynced} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			path := filepath.Join(dir, "file")
			for _, want := range []string{"a longer text", "short"} {
				if err := write(path, []byte(want)); err != nil {
					t.Fatal(err)
				}
				if got, err := os.ReadFile(path); string(got) != want {
					t.Errorf("got %q and %v, want %q", got, err, want)
				}
			}
			occupied := filepath.Join(dir, "directory")
			if err := os.Mkdir(occupied, 0o700); err != nil {
				t.Fatal(err)
			}
			if write(occupied, nil) == nil {
				t.Error("a directory was replaced")
			}
			if left, _ := filepath.Glob(filepath.Join(dir, "*.new")); len(left) > 0 {
				t.Errorf("left %q", left)
			}
		})
	}
}
