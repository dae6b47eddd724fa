// Package filewatch tells when something was last written under a directory.
//
// Notifications can miss writes: queues overflow, a new directory can be written to
// before it is watched, and writes through mmap raise no event. Only a scan is
// reliable, so call [Tree.Scan] before acting on the absence of writes.
//
// The locks of a Watcher and of a Tree are never held together, and neither is held across I/O.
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

// Watcher watches any number of directory trees through one inotify instance, which is open only while there is a tree.
type Watcher struct {
	log *slog.Logger
	// open and add are fsnotify's functions. Tests replace them to simulate the kernel's limits.
	open func() (*fsnotify.Watcher, error)
	add  func(*fsnotify.Watcher, string) error

	warned  sync.Map // the set of sysctls that have been warned about
	working sync.WaitGroup

	// mu is never held during a call to the kernel or the log.
	mu    sync.Mutex
	loop  *eventLoop
	trees map[string][]*Tree // by root
}

// New returns a watcher without trees.
func New(log *slog.Logger) *Watcher {
	return &Watcher{log: log, open: fsnotify.NewWatcher, add: (*fsnotify.Watcher).Add, trees: map[string][]*Tree{}}
}

// Wait returns once every tree has been closed and the background work has ended.
func (w *Watcher) Wait() { w.working.Wait() }

// Watch watches root and everything under it, until the returned tree is closed. It calls wrote, if that is
// not nil, for each write that it is notified of; wrote must not block. The inotify watches are added and
// removed in the background, so only a scan finds the writes that come before them.
func (w *Watcher) Watch(root string, wrote func()) *Tree {
	if resolved, err := filepath.EvalSymlinks(root); err == nil {
		root = resolved
	}
	t := &Tree{watcher: w, root: filepath.Clean(root), wrote: wrote}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.trees[t.root] = append(w.trees[t.root], t)
	if w.loop == nil {
		w.loop = newEventLoop(w)
		w.working.Go(w.loop.run)
	}
	w.loop.queueRootLocked(t.root)
	return t
}

// remove stops watching a tree, and stops the event loop if no tree is left.
func (w *Watcher) remove(t *Tree) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.Index(w.trees[t.root], t)
	if i < 0 {
		return // it was closed before
	}
	w.trees[t.root] = slices.Delete(w.trees[t.root], i, i+1)
	if len(w.trees[t.root]) > 0 {
		return
	}
	delete(w.trees, t.root)
	if len(w.trees) > 0 {
		w.loop.queueRootLocked(t.root)
		return
	}
	w.loop.stop()
	w.loop = nil
}

// treesContaining returns the open trees whose root is path or a directory above it.
func (w *Watcher) treesContaining(path string) (trees []*Tree) {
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

// warnOfLimit logs, once for each of inotify's limits, that the limit has been reached and only scans find writes.
func (w *Watcher) warnOfLimit(err error) {
	sysctl := "fs.inotify.max_user_instances"
	if errors.Is(err, syscall.ENOSPC) {
		sysctl = "fs.inotify.max_user_watches"
	}
	if _, before := w.warned.LoadOrStore(sysctl, true); !before {
		w.log.Warn("out of inotify watches, so writes are found by scanning; raise the sysctl", "sysctl", sysctl, "error", err)
	}
}
