package filewatch

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fsnotify/fsnotify"

	"dormouse/internal/testenv"
)

// rig is a watcher whose log and watches can be inspected.
type rig struct {
	*Watcher
	t       *testing.T
	current atomic.Pointer[fsnotify.Watcher]
	logMu   sync.Mutex
	logged  strings.Builder
}

func newRig(t *testing.T) *rig {
	t.Helper()
	r := &rig{t: t}
	r.Watcher = New(slog.New(slog.NewTextHandler(r, nil)))
	r.open = func() (*fsnotify.Watcher, error) {
		notify, err := fsnotify.NewWatcher()
		r.current.Store(notify)
		return notify, err
	}
	t.Cleanup(r.Wait)
	return r
}

func (r *rig) Write(line []byte) (int, error) {
	r.logMu.Lock()
	defer r.logMu.Unlock()
	return r.logged.Write(line)
}

func (r *rig) mentions(text string) int {
	r.logMu.Lock()
	defer r.logMu.Unlock()
	return strings.Count(r.logged.String(), text)
}

func (r *rig) watch(dir string, wrote func()) *Tree {
	tree := r.Watch(dir, wrote)
	r.t.Cleanup(tree.Close)
	return tree
}

// watches waits until exactly these directories have a watch.
func (r *rig) watches(dirs ...string) {
	r.t.Helper()
	slices.Sort(dirs)
	testenv.Eventually(r.t, fmt.Sprint("the watches are ", dirs), func() bool {
		notify := r.current.Load()
		return notify != nil && slices.Equal(slices.Sorted(slices.Values(notify.WatchList())), dirs)
	})
}

// notices waits until a new file in dir is noticed, without a scan.
func (r *rig) notices(tree *Tree, dir string) {
	r.t.Helper()
	before := time.Now()
	write(r.t, dir+"/file")
	testenv.Eventually(r.t, "the write is noticed", func() bool { return !tree.Last().Before(before) })
}

func tempDir(t *testing.T, subdirectories ...string) string {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	testenv.Check(t, err)
	for _, name := range subdirectories {
		testenv.Check(t, os.MkdirAll(filepath.Join(dir, name), 0o700))
	}
	return dir
}

// write returns the time that the file was given.
func write(t *testing.T, path string) time.Time {
	t.Helper()
	testenv.Check(t, os.WriteFile(path, []byte("a"), 0o600))
	return modified(t, path)
}

func modified(t *testing.T, path string) time.Time {
	t.Helper()
	info, err := os.Stat(path)
	testenv.Check(t, err)
	return info.ModTime()
}

func TestWatchesFollowDirectoriesButNoSymlinks(t *testing.T) {
	r, dir, outside := newRig(t), tempDir(t, "old\xff"), tempDir(t, "sub")
	tree := r.watch(dir, nil)
	r.watches(dir, dir+"/old\xff")
	r.notices(tree, dir+"/old\xff")
	testenv.Check(t, errors.Join(os.Symlink(outside, dir+"/link"), os.RemoveAll(dir+"/old\xff"), os.MkdirAll(dir+"/a/b", 0o700)))
	r.watches(dir, dir+"/a", dir+"/a/b")
	testenv.Check(t, errors.Join(os.Rename(dir+"/a", dir+"/c"), os.Mkdir(dir+"/c/b/d", 0o700)))
	r.watches(dir, dir+"/c", dir+"/c/b", dir+"/c/b/d")
	r.notices(tree, dir+"/c/b/d")
	testenv.Check(t, os.Rename(dir+"/c", outside+"/c"))
	r.watches(dir)
}

func TestReadsAreNotWrites(t *testing.T) {
	r, dir, other := newRig(t), tempDir(t, "sub"), tempDir(t)
	written := write(t, dir+"/sub/file")
	tree, marker := r.watch(dir, func() { t.Error("heard of a write") }), r.watch(other, nil)
	r.watches(dir, dir+"/sub", other)
	_, err := os.ReadFile(dir + "/sub/file")
	testenv.Check(t, errors.Join(err, os.Chmod(dir+"/sub/file", 0o400)))
	tree.Scan()
	r.notices(marker, other) // events come in order
	if got := tree.Scan(); !got.Equal(written) {
		t.Errorf("got %s, want %s", got, written)
	}
}

func TestBurstThatOverflowsTheQueueIsActivity(t *testing.T) {
	r, dir, quiet := newRig(t), tempDir(t), tempDir(t)
	burstOver := make(chan struct{})
	tree, other := r.watch(dir, func() { <-burstOver }), r.watch(quiet, nil)
	r.watches(dir, quiet)
	for i := range 30_000 {
		if err := syscall.Mknod(fmt.Sprint(dir, "/", i), syscall.S_IFREG|0o600, 0); err != nil {
			t.Error(err)
			break
		}
	}
	err := os.Mkdir(quiet+"/unannounced", 0o700)
	close(burstOver)
	testenv.Check(t, err)
	if tree.Scan().Before(modified(t, dir+"/29999")) || other.Scan().Before(modified(t, quiet+"/unannounced")) {
		t.Error("a scan missed a write")
	}
	r.watches(dir, quiet, quiet+"/unannounced")
}

func TestDirectoriesThatComeAndGoStallNothing(t *testing.T) {
	r, dir := newRig(t), tempDir(t)
	tree := r.watch(dir, nil)
	r.watches(dir)
	for range 1000 {
		testenv.Check(t, errors.Join(os.MkdirAll(dir+"/a/b", 0o700), os.Rename(dir+"/a", dir+"/c"), os.RemoveAll(dir+"/c")))
	}
	testenv.Check(t, os.Mkdir(dir+"/last", 0o700))
	r.watches(dir, dir+"/last")
	r.notices(tree, dir+"/last")
}

func TestDirectoryThatTakesAWatchedNameIsFollowed(t *testing.T) {
	r, dir, other := newRig(t), tempDir(t, "a", "b"), tempDir(t)
	swap := sync.OnceFunc(func() {
		// Just before the second tree's watch is set, with no event handled yet.
		if err := errors.Join(os.Rename(dir+"/a", other+"/a"), os.Rename(dir+"/b", dir+"/a")); err != nil {
			t.Error(err)
		}
	})
	var armed atomic.Bool
	r.add = func(notify *fsnotify.Watcher, path string) error {
		if armed.Load() {
			swap()
		}
		return notify.Add(path)
	}
	tree := r.watch(dir, nil)
	r.watches(dir, dir+"/a", dir+"/b")
	armed.Store(true)
	r.watch(dir+"/a", nil)
	r.watches(dir, dir+"/a")
	testenv.Check(t, os.Mkdir(dir+"/a/new", 0o700))
	r.watches(dir, dir+"/a", dir+"/a/new")
	r.notices(tree, dir+"/a/new")
}

func TestErrorsAreTakenWhileAWatchIsBeingSet(t *testing.T) {
	r, dir := newRig(t), tempDir(t)
	r.add = func(notify *fsnotify.Watcher, path string) error {
		notify.Errors <- syscall.EINVAL // as fsnotify does, holding the lock that Add waits for
		return notify.Add(path)
	}
	r.watch(dir, nil)
	r.watches(dir)
}

func TestLimitFallsBackToScansAndNamesTheSysctl(t *testing.T) {
	for sysctl, exhaust := range map[string]func(*rig){
		"fs.inotify.max_user_watches":   func(r *rig) { r.add = func(*fsnotify.Watcher, string) error { return syscall.ENOSPC } },
		"fs.inotify.max_user_instances": func(r *rig) { r.open = func() (*fsnotify.Watcher, error) { return nil, syscall.EMFILE } },
	} {
		t.Run(sysctl, func(t *testing.T) {
			r := newRig(t)
			exhaust(r)
			for range 2 {
				dir := tempDir(t, "sub")
				tree := r.watch(dir, nil)
				testenv.Eventually(t, "the sysctl is named once", func() bool { return r.mentions(sysctl) == 1 })
				if written := write(t, dir+"/sub/file"); !tree.Scan().Equal(written) {
					t.Error("a scan missed the write")
				}
			}
		})
	}
}

func TestClosingATreeLeavesOthersTheirWatches(t *testing.T) {
	r, dir := newRig(t), tempDir(t, "a/inner", "ab")
	outer, twin, inner := r.watch(dir+"/a", nil), r.watch(dir+"/a/inner", nil), r.watch(dir+"/a/inner/", nil)
	r.watch(dir+"/ab", nil)
	r.watches(dir+"/a", dir+"/a/inner", dir+"/ab")
	for _, tree := range []*Tree{outer, twin, twin} {
		tree.Close()
	}
	r.watches(dir+"/a/inner", dir+"/ab")
	r.notices(inner, dir+"/a/inner")
}

func TestWatchAndCloseDoNotWaitForTheKernel(t *testing.T) {
	r, first, second := newRig(t), tempDir(t), tempDir(t)
	entered, resume := make(chan struct{}), make(chan struct{})
	stall := sync.OnceFunc(func() { close(entered); <-resume })
	r.add = func(notify *fsnotify.Watcher, path string) error { stall(); return notify.Add(path) }
	tree := r.watch(first, nil)
	<-entered
	other := r.watch(second, nil)
	tree.Close()
	close(resume)
	r.watches(second)
	r.notices(other, second)
}

func TestNothingIsLeftAfterTheLastClose(t *testing.T) {
	r, dir := newRig(t), tempDir(t, "a", "b")
	descriptors := func() int {
		open, err := os.ReadDir("/proc/self/fd")
		if err != nil {
			testenv.Missing(t, "/proc")
		}
		return len(open)
	}
	// The runtime keeps the descriptors of its poller, which the first pipe starts.
	reader, writer, err := os.Pipe()
	testenv.Check(t, errors.Join(err, reader.Close(), writer.Close()))
	before := descriptors()
	var users sync.WaitGroup
	for _, name := range []string{"/a", "/a", "/b", "/absent"} {
		users.Go(func() {
			for range 20 {
				tree := r.Watch(dir+name, nil)
				tree.Scan()
				tree.Close()
			}
		})
	}
	users.Wait()
	r.current.Store(nil)
	last := r.watch(dir+"/a", nil)
	testenv.Eventually(t, "there is an instance", func() bool { return r.current.Load() != nil })
	last.Close()
	r.Wait()
	if after := descriptors(); after != before {
		t.Errorf("%d descriptors became %d", before, after)
	}
	testenv.Eventually(t, "the goroutines have ended", func() bool {
		stacks := make([]byte, 1<<20)
		all := string(stacks[:runtime.Stack(stacks, true)])
		return !strings.Contains(all, "fsnotify") && !strings.Contains(all, "follower")
	})
}
