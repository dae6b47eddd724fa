package snapshot

import (
	"context"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// editor makes generated changes to a directory. The kernel refuses some of
// them, such as a write to a directory, and those are simply no change.
type editor struct {
	*rapid.T
	root *os.Root
	// names has the paths that were ever made.
	names []string
}

func (e *editor) newName() string {
	// Dots and dashes sort before a slash, and 100 bytes is where tar needs an extension.
	base := rapid.SampledFrom([]string{
		"a", "a.b", "a-", "a0", "B", " ", "...", "new\nline", "naïve", "\xff\xfe", "\x01", strings.Repeat("n\x80", 127),
	}).Draw(e.T, "name")
	name := base
	if dir := e.oldName(); len(dir) < 700 {
		if info, err := e.root.Lstat(dir); err == nil && info.IsDir() {
			name = path.Join(dir, base)
		}
	}
	e.names = append(e.names, name)
	return name
}

func (e *editor) oldName() string {
	if len(e.names) == 0 {
		return "a"
	}
	return rapid.SampledFrom(e.names).Draw(e.T, "path")
}

func (e *editor) content() []byte {
	size := rapid.SampledFrom([]int{0, 1, 63, 1000, 4096, 40_000, 300_000}).Draw(e.T, "size")
	seed := rapid.Uint8Max(3).Draw(e.T, "seed")
	switch rapid.IntRange(0, 2).Draw(e.T, "texture") {
	case 0:
		return noise(seed, size)
	case 1:
		return prose(seed, size)
	default:
		return make([]byte, size)
	}
}

func (e *editor) touch(name string, mtime unix.Timespec) error {
	return unix.UtimesNanoAt(unix.AT_FDCWD, filepath.Join(e.root.Name(), name), []unix.Timespec{mtime, mtime}, unix.AT_SYMLINK_NOFOLLOW)
}

func (e *editor) withFile(use func(*os.File) error) error {
	f, err := e.root.OpenFile(e.oldName(), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	return use(f)
}

func (e *editor) edit() {
	offset := func() int64 { return rapid.Int64Range(0, 500_000).Draw(e.T, "offset") }
	edits := map[string]func() error{
		"add directory": func() error { return e.root.Mkdir(e.newName(), 0o755) },
		"add file":      func() error { return e.root.WriteFile(e.newName(), e.content(), 0o644) },
		"add hard link": func() error {
			old := e.oldName()
			if info, err := e.root.Lstat(old); err != nil || !info.Mode().IsRegular() {
				return err
			}
			return e.root.Link(old, e.newName())
		},
		"add symlink": func() error {
			return e.root.Symlink(rapid.SampledFrom([]string{"a", "gone", "\xff/x", "/no/such/place"}).Draw(e.T, "target"), e.newName())
		},
		"chmod": func() error {
			bits := rapid.SampledFrom([]fs.FileMode{0, 0o200, 0o277, fs.ModeSetuid | 0o11, fs.ModeSetgid | 0o210, fs.ModeSticky | 0o222})
			return e.root.Chmod(e.oldName(), 0o500|bits.Draw(e.T, "mode"))
		},
		"chown": func() error {
			id := rapid.SampledFrom([]int{0, 70, 3_000_000})
			return e.root.Lchown(e.oldName(), id.Draw(e.T, "uid"), id.Draw(e.T, "gid"))
		},
		"overwrite": func() error {
			return e.withFile(func(f *os.File) error { _, err := f.WriteAt(e.content(), offset()); return err })
		},
		"overwrite and hide it": func() error {
			return e.withFile(func(f *os.File) error {
				info, err := f.Stat()
				if err != nil || info.Size() == 0 {
					return err
				}
				if _, err := f.WriteAt([]byte{'!'}, offset()%info.Size()); err != nil {
					return err
				}
				return os.Chtimes(f.Name(), info.ModTime(), info.ModTime())
			})
		},
		"remove": func() error { return e.root.RemoveAll(e.oldName()) },
		"rename": func() error { return e.root.Rename(e.oldName(), e.newName()) },
		"resize": func() error { return e.withFile(func(f *os.File) error { return f.Truncate(offset()) }) },
		"touch": func() error {
			return e.touch(e.oldName(), unix.NsecToTimespec(rapid.Int64Range(-1e18, 2e18).Filter(func(n int64) bool { return n != 0 }).Draw(e.T, "mtime")))
		},
	}
	_ = edits[rapid.SampledFrom(slices.Sorted(maps.Keys(edits))).Draw(e.T, "edit")]()
}

func (e *editor) editSome(most int) {
	for range rapid.IntRange(0, most).Draw(e.T, "edits") {
		e.edit()
	}
}

func newEditor(t *rapid.T, dir string, names []string) *editor {
	root, err := os.OpenRoot(dir)
	check(t, err)
	t.Cleanup(func() { root.Close() })
	return &editor{t, root, names}
}

func differences(before, after map[string]fact) (n int) {
	all := maps.Clone(before)
	maps.Copy(all, after)
	for name := range all {
		if before[name] != after[name] {
			n++
		}
	}
	return n
}

func TestAnyTreeRestoresAndExportsEqualAfterAnyEdits(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		n := newTenant(t)
		n.keep.Last = 2
		e := newEditor(t, n.src.Dir, nil)
		e.editSome(40)
		n.snapshot()
		want := describeTree(t, n.src.Dir)

		for range rapid.IntRange(0, 2).Draw(t, "rounds") {
			if rapid.Bool().Draw(t, "move to a restored copy") {
				var err error
				n.src.Dir, n.index, err = n.tryRestore("")
				check(t, err)
				equal(t, "restored", describeTree(t, n.src.Dir), want)
				e = newEditor(t, n.src.Dir, e.names)
			}
			if rapid.Bool().Draw(t, "restart") {
				cache := filepath.Join(scratch(t), "index")
				check(t, n.index.Write(cache))
				var err error
				n.index, err = ReadIndex(cache)
				check(t, err)
			}
			e.editSome(8)
			before, uploaded := want, n.store.Uploaded()
			want = describeTree(t, n.src.Dir)
			differ := differences(before, want) > 0
			if rapid.Bool().Draw(t, "look first") {
				equal(t, "Changes finds some", n.changes() > 0, differ)
			}
			equal(t, "changed", n.snapshot(), differ)
			equal(t, "uploaded anything", n.store.Uploaded() > uploaded, differ)
			n.sweep()
		}
		n.verify()
		equal(t, "exported", describeExport(t, n.repo, n.index), want)
		equal(t, "changes", n.changes(), 0)
	})
}

func TestASnapshotIsOfTheInstantOfItsFreezeWhateverIsEditedAround(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		n := newTenant(t)
		e := newEditor(t, n.src.Dir, nil)
		e.editSome(20)
		n.snapshot()
		n.write("trigger", []byte("read in the first pass"))

		var want map[string]fact
		room := rapid.Bool().Draw(t, "room")
		n.src.Room = func(int64) bool { return room }
		n.src.Progress = func(_, _ int64) {
			if n.src.Progress != nil {
				n.src.Progress = nil
				n.write("trigger", []byte("written to since"))
				e.editSome(6)
			}
		}
		n.src.Freeze = func(_ context.Context, whileFrozen func() error) error {
			e.editSome(6)
			want = describeTree(t, n.src.Dir)
			err := whileFrozen()
			e.editSome(6)
			return err
		}
		n.snapshot()
		equal(t, "exported", describeExport(t, n.repo, n.index), want)
		equal(t, "Changes finds some", n.changes() > 0, differences(want, describeTree(t, n.src.Dir)) > 0)
	})
}
