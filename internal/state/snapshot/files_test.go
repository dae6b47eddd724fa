package snapshot

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"golang.org/x/sys/unix"
)

func TestThirtyThousandFilesMakeFewObjects(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	for i := range 30_000 {
		n.write(fmt.Sprintf("%d/%d", i%3, i), fmt.Append(nil, i))
	}
	n.snapshot()
	equal(t, "files", n.head.Snapshots[0].Files, 30_000)
	equal(t, "objects", len(n.store.Keys()), 3)
	n.verify()
}

func TestASmallEditToALargeFileUploadsLittle(t *testing.T) {
	t.Parallel()
	const size = 20 << 20
	n := newTenant(t)
	data := noise(1, size)
	n.write("large", data)
	n.snapshot()
	for name, edited := range map[string][]byte{
		"overwrite": slices.Concat(data[:size/2], noise(2, size/100), data[size/2+size/100:]),
		"insertion": slices.Concat(data[:12345], noise(3, size/100), data[12345:]),
	} {
		n.write("large", edited)
		before := n.store.Uploaded()
		n.snapshot()
		uploaded := n.store.Uploaded() - before
		if uploaded > size/20 {
			t.Errorf("%s: uploaded %d bytes of %d", name, uploaded, size)
		}
		equal(t, "counted", uploaded-n.head.Snapshots[0].Uploaded < 2000, true) // the head is not
	}
	n.verify()
	equal(t, "exported", describeExport(t, n.repo, n.index), describeTree(t, n.src.Dir))
}

func TestCopiesAreStoredOnceAndTextIsCompressed(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	for _, name := range []string{"a", "b", "c"} {
		n.write(name, prose(1, 1<<20))
	}
	n.snapshot()
	equal(t, "under half of one copy", n.store.Uploaded() < 1<<19, true)
	n.verify()
	equal(t, "downloaded once", n.store.Downloaded() < 1<<19, true)
}

func TestAHugeHoleCostsNothing(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	f, err := os.Create(n.path("disk"))
	check(t, err)
	_, err = f.WriteAt([]byte("middle"), 1<<39)
	check(t, errors.Join(err, f.Truncate(1<<40), f.Close()))
	n.keepBusy()
	n.src.Freeze = func(_ context.Context, whileFrozen func() error) error {
		return errors.Join(os.Chmod(n.path("disk"), 0o600), whileFrozen()) // so that it is staged too
	}
	n.snapshot()
	equal(t, "small", n.head.Snapshots[0].Bytes <= 4<<20, true)
	equal(t, "changes", n.changes(), 0)

	f, err = os.Open(filepath.Join(n.restore(""), "disk"))
	check(t, err)
	defer f.Close()
	got := make([]byte, 8)
	_, err = f.ReadAt(got, 1<<39-1)
	check(t, err)
	equal(t, "content", string(got), "\x00middle\x00")
	made, err := file(f.Fd()).stat()
	check(t, err)
	equal(t, "size", made.size, 1<<40)
	equal(t, "sparse", made.allocated <= 4<<20, true)
}

func TestBytesIsTheSpaceThatARestoreNeeds(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("dir/one", []byte("1"))
	n.write("many chunks", noise(1, 100*4096+1))
	check(t, os.Link(n.path("many chunks"), n.path("twin")))
	n.snapshot()
	equal(t, "files", n.head.Snapshots[0].Files, 3)
	equal(t, "bytes", n.head.Snapshots[0].Bytes, (1+1+101)*4096)
}

func TestSpecialFilesAndWhatIsNotKeptAreLeftOut(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("cache/inside", []byte("x"))
	n.write("dir/a.tmp", []byte("first name"))
	check(t, os.Link(n.path("dir/a.tmp"), n.path("dir/b")))
	check(t, unix.Mkfifo(n.path("pipe"), 0o666))
	n.src.Keep = func(name string, isDir bool) bool { return name != "dir/a.tmp" && (!isDir || name != "cache") }
	n.snapshot()
	got := describeTree(t, n.restore(""))
	equal(t, "paths", len(got), 2)
	equal(t, "the other name", got["dir/b"].Content, digest([]byte("first name")))
	n.write("cache/more", nil)
	equal(t, "changes", n.changes(), 0)
}

func TestPathsSwappedAfterTheScanAreNotFollowed(t *testing.T) {
	t.Parallel()
	outside := newTenant(t)
	secret := noise(1, 1000)
	outside.write("file", secret)
	for name, swap := range map[string]func(path string) error{
		"z":      func(path string) error { return os.Symlink(outside.src.Dir, path) },
		"z/file": func(path string) error { return os.Symlink(outside.path("file"), path) },
		"z/pipe": func(path string) error { return unix.Mkfifo(path, 0o666) },
		"z/dir":  func(path string) error { return os.Mkdir(path, 0o755) },
	} {
		for _, live := range []bool{true, false} {
			n := newTenant(t)
			for _, name := range []string{"a", "z/file", "z/pipe", "z/dir"} {
				n.write(name, noise(2, len(secret)))
			}
			swapped := false
			n.src.Progress = func(_, _ int64) {
				if !swapped {
					swapped = true
					check(t, errors.Join(os.RemoveAll(n.path(name)), swap(n.path(name))))
				}
			}
			if live {
				n.src.Freeze = justRun
				n.snapshot()
				n.verify()
			} else {
				_, err := n.finish(n.begin(), Summary{})
				failsWith(t, err, errChanged)
			}
			for _, key := range n.store.Keys() {
				equal(t, "leaked", bytes.Contains(n.object(key), secret), false)
			}
		}
	}
}

func TestATreePastALimitFailsClearly(t *testing.T) {
	t.Parallel()
	for want, path := range map[string]string{
		"256 names in a path":  strings.Repeat("d/", maxDepth+1),
		"4095 bytes in a path": strings.Repeat(strings.Repeat("d", 255)+"/", 17),
	} {
		n := newTenant(t)
		root, err := os.OpenRoot(n.src.Dir)
		check(t, err)
		check(t, errors.Join(root.MkdirAll(path, 0o755), root.Close()))
		_, err = n.finish(n.begin(), Summary{})
		mentions(t, err, want)
	}
	n := newTenant(t)
	n.write(strings.Repeat("d/", maxDepth-1)+"deepest", nil)
	n.snapshot()
	n.verify()
}

func TestAnUnreadableFileFailsTheSnapshot(t *testing.T) {
	t.Parallel()
	if os.Geteuid() == 0 {
		t.Skip("root reads everything")
	}
	for _, name := range []string{"dir", "dir/file"} {
		n := newTenant(t)
		n.write("dir/file", []byte("x"))
		check(t, os.Chmod(n.path(name), 0))
		_, err := n.finish(n.begin(), Summary{})
		mentions(t, err, "run dormouse as root")
		mentions(t, err, `"`+name+`"`)
	}
}

func TestChangesCountsPathsAndUsesNoSink(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		n := newTenant(t)
		for _, name := range []string{"edited", "removed", "same"} {
			n.write(name, []byte(name))
		}
		equal(t, "with no index", n.changes(), 3)
		n.snapshot()
		n.store.SetFault(func(op, _ string) error { t.Errorf("the sink was asked to %s", op); return nil })
		n.src.Freeze = func(context.Context, func() error) error { return errors.New("frozen") }
		equal(t, "changed", n.snapshot(), false)

		n.src.Notes, n.src.Root.UID = []byte("{}"), 70
		equal(t, "with other notes alone", n.changes(), 1)
		n.write("edited", nil)
		n.write("added", nil)
		check(t, os.Remove(n.path("removed")))
		equal(t, "changes", n.changes(), 3)
	})
}

func TestAMovedFileIsReadOnceMoreAndNoMore(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	needStamps(t, n)
	n.write("file", noise(1, 1000))
	n.snapshot()
	moved := scratch(t)
	check(t, os.Rename(n.path("file"), filepath.Join(moved, "file")))
	n.src.Dir = moved
	n.waitForNextTick()

	cache := filepath.Join(scratch(t), "index")
	check(t, n.index.Write(cache))
	var err error
	n.index, err = ReadIndex(cache)
	check(t, err)
	n.src.Progress = func(_, _ int64) { t.Error("the file was read again") }
	equal(t, "changed", n.snapshot(), false)
}

func TestRootAndNotesComeBackAndAreAChange(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	equal(t, "an empty directory is a first snapshot", n.snapshot(), true)
	n.src.Root = Access{Mode: os.ModeDir | 0o700, UID: 70, GID: -1}
	equal(t, "root", n.snapshot(), true)
	n.src.Notes = []byte(`{"pulled":[]}`)
	equal(t, "notes", n.snapshot(), true)
	equal(t, "neither", n.snapshot(), false)
	_, x, err := n.tryRestore("")
	check(t, err)
	equal(t, "root", x.Root, n.src.Root)
	equal(t, "notes", x.Notes, n.src.Notes)
}

func TestProgressRisesToItsTotal(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.write("a", noise(1, 1<<20))
	n.write("b", noise(1, 1<<20))
	var last [2]int64
	n.src.Progress = func(done, total int64) {
		if done <= last[0] || done > total {
			t.Errorf("%d of %d, after %d", done, total, last[0])
		}
		last = [2]int64{done, total}
	}
	n.snapshot()
	equal(t, "upload", last, [2]int64{2 << 20, 2 << 20})
	last = [2]int64{}
	check(t, n.repo.Restore(t.Context(), n.index, filepath.Join(scratch(t), "new"), n.src.Progress))
	equal(t, "restore", last, [2]int64{2 << 20, 2 << 20})
}

func TestRestoreRefusesADirectoryThatExists(t *testing.T) {
	t.Parallel()
	n := newTenant(t)
	n.snapshot()
	failsWith(t, n.repo.Restore(t.Context(), n.index, n.src.Dir, nil), os.ErrExist)
}
