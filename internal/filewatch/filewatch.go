// Package filewatch tells when something was last written under a directory.
//
// Notifications are hints and a scan is the truth: queues overflow, a new
// directory races its watch, and writes through mmap raise no event. So ask
// [Tree.Scan] before acting on silence.
package filewatch

import (
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/fsnotify/fsnotify"
)

// Watcher follows any number of trees through one inotify instance, which it
// holds only while there is a tree.
type Watcher struct {
	log *slog.Logger
	// open and add are fsnotify's. Tests replace them, to run into the kernel's limits.
	open func() (*fsnotify.Watcher, error)
	add  func(*fsnotify.Watcher, string) error

	warned  sync.Map // by sysctl
	working sync.WaitGroup

	// mu is never held while the kernel or the log is waited for.
	mu       sync.Mutex
	follower *follower
	trees    map[string][]*Tree // by root
}

// New returns a watcher without trees.
func New(log *slog.Logger) *Watcher {
	return &Watcher{log: log, open: fsnotify.NewWatcher, add: (*fsnotify.Watcher).Add, trees: map[string][]*Tree{}}
}

// Wait returns once every tree has been closed and all work has ended.
func (w *Watcher) Wait() { w.working.Wait() }

// Watch follows root and everything under it, until the tree is closed. It calls
// wrote, if set, for each write that it learns of; wrote must not block.
// Watches are set and removed in the background, and a scan covers the gap.
func (w *Watcher) Watch(root string, wrote func()) *Tree {
	if resolved, err := filepath.EvalSymlinks(root); err == nil {
		root = resolved
	}
	t := &Tree{watcher: w, root: filepath.Clean(root), wrote: wrote}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.trees[t.root] = append(w.trees[t.root], t)
	if w.follower == nil {
		w.follower = newFollower(w)
		w.working.Go(w.follower.run)
	}
	w.follower.changed(t.root)
	return t
}

func (w *Watcher) drop(t *Tree) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.Index(w.trees[t.root], t)
	if i < 0 {
		return // closed before
	}
	if w.trees[t.root] = slices.Delete(w.trees[t.root], i, i+1); len(w.trees[t.root]) > 0 {
		return
	}
	if delete(w.trees, t.root); len(w.trees) > 0 {
		w.follower.changed(t.root)
		return
	}
	close(w.follower.stop)
	w.follower = nil
}

func (w *Watcher) treesAbove(path string) (trees []*Tree) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for {
		trees = append(trees, w.trees[path]...)
		parent := filepath.Dir(path)
		if parent == path {
			return trees
		}
		path = parent
	}
}

// fallBack says, once for each limit, that scans alone have to do.
func (w *Watcher) fallBack(err error) {
	sysctl := "fs.inotify.max_user_instances"
	if errors.Is(err, syscall.ENOSPC) {
		sysctl = "fs.inotify.max_user_watches"
	}
	if _, before := w.warned.LoadOrStore(sysctl, true); !before {
		w.log.Warn("out of inotify watches, so writes are found by scanning; raise the sysctl", "sysctl", sysctl, "error", err)
	}
}
