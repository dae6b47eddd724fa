package disk

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"dormouse/internal/testenv"
)

const mib = 1 << 20

func random(n int) []byte {
	data := make([]byte, n)
	rand.Read(data)
	return data
}

func write(t *testing.T, path string, data []byte) {
	t.Helper()
	testenv.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	testenv.Check(t, os.WriteFile(path, data, 0o644))
}

func overwrite(t *testing.T, path string, at int64, data []byte) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	testenv.Check(t, err)
	_, err = f.WriteAt(data, at)
	testenv.Check(t, errors.Join(err, f.Sync(), f.Close()))
}

func clone(t *testing.T, from, to string) {
	t.Helper()
	testenv.Check(t, os.MkdirAll(filepath.Dir(to), 0o755))
	testenv.Run(t, "cp", "--reflink=always", from, to)
}

func measure(t *testing.T, m *Meter, dir string) Size {
	t.Helper()
	size, err := m.Measure(t.Context(), dir)
	testenv.Check(t, err)
	return size
}

// about allows for the blocks of directories and extent maps.
func about(t *testing.T, what string, got, want int64) {
	t.Helper()
	if got < want || got > want+64<<10 {
		t.Errorf("%s is %d, want about %d", what, got, want)
	}
}

// asOwner gives dir to a user who is not root, and does f with that user's rights to files.
func asOwner(t *testing.T, dir string, f func()) {
	t.Helper()
	const nobody = 65534
	testenv.Check(t, os.Chmod(filepath.Dir(dir), 0o755))
	testenv.Check(t, os.Chown(dir, nobody, nobody))
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	testenv.Check(t, unix.Setfsuid(nobody))
	defer func() { testenv.Check(t, unix.Setfsuid(0)) }()
	f()
}

func onEach(t *testing.T, kinds string, test func(t *testing.T, dir string)) {
	t.Helper()
	volumes := map[string]func(testing.TB) string{
		"tmpfs":   func(tb testing.TB) string { tb.Helper(); return testenv.Tmpfs(tb, 32*mib) },
		"btrfs":   func(tb testing.TB) string { tb.Helper(); return testenv.Btrfs(tb, 256*mib) },
		"xfs":     testenv.XFS,
		"overlay": testenv.Overlay,
	}
	for kind := range strings.FieldsSeq(kinds) {
		t.Run(kind, func(t *testing.T) { test(t, volumes[kind](t)) })
	}
}

func TestSpaceFollowsWrites(t *testing.T) {
	dir := testenv.Tmpfs(t, 16*mib)
	write(t, dir+"/file", random(mib))
	if total, free, err := Space(dir); total != 16*mib || free != 15*mib || err != nil {
		t.Errorf("got %d, %d, %v", total, free, err)
	}
	if _, _, err := Space(dir + "/missing"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v for a missing directory", err)
	}
}

func TestMeasureCountsWhatIsAllocatedOnce(t *testing.T) {
	onEach(t, "tmpfs btrfs xfs overlay", func(t *testing.T, dir string) {
		t.Helper()
		write(t, dir+"/outside/large", random(4*mib))
		write(t, dir+"/tree/a/b/unsynced", random(mib))
		write(t, dir+"/tree/inline", []byte("a few bytes"))
		write(t, dir+"/tree/sparse", nil)
		testenv.Check(t, errors.Join(
			os.Truncate(dir+"/tree/sparse", 1<<30),
			os.Link(dir+"/tree/a/b/unsynced", dir+"/tree/link"),
			os.Symlink(dir+"/outside", dir+"/tree/to-directory"),
			os.Symlink(dir+"/outside/large", dir+"/tree/to-file"),
			unix.Mkfifo(dir+"/tree/fifo", 0o600),
		))
		about(t, "the tree", measure(t, new(Meter), dir+"/tree").Bytes, mib)
	})
}

func TestSharedExtentsCountOnce(t *testing.T) {
	onEach(t, "btrfs xfs", func(t *testing.T, dir string) {
		t.Helper()
		write(t, dir+"/a/file", random(4*mib))
		clone(t, dir+"/a/file", dir+"/a/twin")
		clone(t, dir+"/a/file", dir+"/b/cousin")
		// More extents than one call returns.
		for i := range int64(64) {
			overwrite(t, dir+"/b/cousin", i*64<<10, random(16<<10))
		}
		var meter Meter
		a, b := measure(t, &meter, dir+"/a"), measure(t, &meter, dir+"/b")
		about(t, "the first tree", a.Bytes, 4*mib)
		about(t, "its overlap", a.Overlap, 0)
		about(t, "the second tree's overlap", b.Overlap, 3*mib)
		about(t, "what it shares", b.Shared, 3*mib)
		// XFS counts the room that it sets aside for further writes to a clone.
		if b.Bytes < 4*mib || b.Bytes > 8*mib {
			t.Errorf("the second tree is %d", b.Bytes)
		}
	})
}

func TestCompressedExtentsAreNotTakenForTheirNeighbours(t *testing.T) {
	dir := testenv.Btrfs(t, 64*mib)
	testenv.Run(t, testenv.Program(t, "btrfs"), "property", "set", dir, "compression", "zlib")
	write(t, dir+"/tree/file", []byte(strings.Repeat("dormouse", mib/4)))
	clone(t, dir+"/tree/file", dir+"/tree/twin")
	about(t, "the tree", measure(t, new(Meter), dir+"/tree").Bytes, 2*mib)
}

func TestMeasureSkipsWhatIsClosedOrTooDeep(t *testing.T) {
	dir := testenv.Tmpfs(t, 16*mib)
	asOwner(t, dir, func() {
		write(t, dir+"/open", random(mib))
		write(t, dir+"/closed/file", random(mib))
		write(t, dir+strings.Repeat("/d", maxDepth)+"/file", random(mib))
		testenv.Check(t, os.Chmod(dir+"/closed", 0))
		if got, want := measure(t, new(Meter), dir), (Size{Bytes: mib, Skipped: 2}); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}

func TestMeasureOutlastsATreeThatChanges(t *testing.T) {
	dir := t.TempDir()
	write(t, dir+"/outside/large", random(4*mib))
	write(t, dir+"/tree/still", random(mib))
	ctx, stop := context.WithCancel(t.Context())
	var tenant sync.WaitGroup
	defer tenant.Wait()
	defer stop()
	tenant.Go(func() {
		for path := dir + "/tree/restless"; ctx.Err() == nil; {
			if err := errors.Join(os.MkdirAll(path+"/below", 0o755), os.RemoveAll(path), os.Symlink("../outside", path), os.Remove(path)); err != nil {
				t.Error(err)
			}
		}
	})
	for range 2000 {
		about(t, "the tree", measure(t, new(Meter), dir+"/tree").Bytes, mib)
	}
}

func TestMeasureFailsWithoutATreeOrTime(t *testing.T) {
	dir := t.TempDir()
	write(t, dir+"/file", nil)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for path, want := range map[string]error{"/missing": fs.ErrNotExist, "/file": unix.ENOTDIR, "": context.Canceled} {
		if _, err := new(Meter).Measure(ended, dir+path); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", path, err, want)
		}
	}
}

func removeAll(t *testing.T, path string) {
	t.Helper()
	testenv.Check(t, RemoveAll(path))
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%s is left: %v", path, err)
	}
}

func TestRemoveAllEmptiesReadOnlyDirectoriesAndNothingElse(t *testing.T) {
	dir := testenv.Tmpfs(t, 16*mib)
	asOwner(t, dir, func() {
		write(t, dir+"/tree/a/b/file", nil)
		write(t, dir+"/outside/file", nil)
		testenv.Check(t, errors.Join(os.Symlink("../../outside", dir+"/tree/a/link"),
			os.Chmod(dir+"/outside", 0o500), os.Chmod(dir+"/tree/a/b", 0), os.Chmod(dir+"/tree/a", 0o500)))
		removeAll(t, dir+"/tree")
		removeAll(t, dir+"/tree")
		if info, err := os.Stat(dir + "/outside"); err != nil || info.Mode().Perm() != 0o500 {
			t.Errorf("what a link led to has changed: %v, %v", info, err)
		}
	})
}

func TestRemoveAllDeletesSubvolumesAndTheirRoomComesBack(t *testing.T) {
	for _, user := range []string{"root", "nobody"} {
		t.Run(user, func(t *testing.T) {
			dir := testenv.Btrfs(t, 256*mib)
			btrfs := func(args ...string) string { return testenv.Run(t, testenv.Program(t, "btrfs"), args...) }
			btrfs("subvolume", "create", dir+"/tree")
			btrfs("subvolume", "create", dir+"/tree/nested")
			write(t, dir+"/tree/nested/file", random(8*mib))
			btrfs("subvolume", "create", dir+"/tree/nested/inner")
			testenv.Run(t, "chown", "-R", user, dir+"/tree")
			btrfs("subvolume", "snapshot", "-r", dir+"/tree/nested", dir+"/tree/snapshot")
			btrfs("property", "set", dir+"/tree/nested", "ro", "true")
			btrfs("property", "set", dir+"/tree", "ro", "true")
			about(t, "a subvolume and its snapshot", measure(t, new(Meter), dir+"/tree").Bytes, 8*mib)
			_, before, _ := Space(dir)

			if user == "root" {
				removeAll(t, dir+"/tree")
			} else {
				asOwner(t, dir, func() { removeAll(t, dir+"/tree") })
			}
			SyncFreeSpace(dir)
			if left := btrfs("subvolume", "list", dir); left != "" {
				t.Errorf("subvolumes are left: %s", left)
			}
			if _, after, _ := Space(dir); after < before+7*mib {
				t.Errorf("free space went from %d to %d", before, after)
			}
		})
	}
}
