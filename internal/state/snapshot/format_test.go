package snapshot

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/sink"
)

// sample returns a tenant with one of everything that the format can hold.
func sample(t *testing.T) *tenant {
	t.Helper()
	n := newTenant(t)
	n.src.Root, n.src.Notes = Access{Mode: os.ModeDir | 0o750, UID: 70, GID: 71}, []byte("{}")
	n.write("dir/raw", noise(1, 200))
	n.write("dir/\xff", nil)
	n.write("text", slices.Repeat(prose(1, 100), 3000))
	sparse, err := os.Create(n.path("sparse"))
	check(t, err)
	_, err = sparse.WriteAt([]byte("x"), 1<<20)
	check(t, errors.Join(err, sparse.Truncate(2<<20), sparse.Close()))
	check(t, errors.Join(os.Link(n.path("text"), n.path("twin")), os.Symlink("dir/raw", n.path("symlink"))))
	for name, mode := range map[string]uint32{"dir": 0o1750, "dir/raw": 0o755, "dir/\xff": 0o400, "text": 0o640, "sparse": 0o600} {
		check(t, unix.Chmod(n.path(name), mode))
	}
	when := unix.NsecToTimespec(1_700_000_000_123_456_789)
	for name := range describeTree(t, n.src.Dir) {
		check(t, unix.UtimesNanoAt(unix.AT_FDCWD, n.path(name), []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW))
	}
	return n
}

// The repository in testdata is never written again: it stands for those in people's buckets.
func TestFormatOneStillOpens(t *testing.T) {
	t.Parallel()
	n := sample(t)
	copied := scratch(t)
	check(t, os.CopyFS(copied, os.DirFS(filepath.Join("testdata", "format1"))))
	n.repo.Sink, n.repo.Prefix = sink.Dir(copied), "repo/"

	dir, x, err := n.tryRestore("")
	check(t, err)
	got, want := describeTree(t, dir), describeTree(t, n.src.Dir)
	for name, f := range want {
		f.UID, f.GID = got[name].UID, got[name].GID // whoever runs the test
		want[name] = f
	}
	equal(t, "restored", got, want)
	equal(t, "root", x.Root, n.src.Root)
	equal(t, "notes", x.Notes, n.src.Notes)

	// It can be built on, and its chunks are still cut in the same places.
	n.head, err = n.repo.Head(t.Context())
	check(t, err)
	n.index = x
	n.write("copy", slices.Repeat(prose(1, 100), 3000))
	n.snapshot()
	equal(t, "the copy's chunks", n.index.entries[0].chunks[0].pack.name, x.entries[indexOfPath(x.entries, "text")].chunks[0].pack.name)
	equal(t, "freed", n.sweep(), 0)
	n.verify()
}
