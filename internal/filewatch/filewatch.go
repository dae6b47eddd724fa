// Package filewatch tells when something was last written under a directory.
//
// Notifications are hints and a scan is the truth: queues overflow, a new
// directory races its watch, and writes through mmap raise no event. So ask
// [Tree.Scan] before acting on silence.
package filewatch

import (
	"errors"
	"io/fs"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/fsnotify/fsnotify"
)

// Watcher follows any number of trees through one inotify instance, which it
// holds only while there is a tree.
type Watcher struct {
	log *slog.Logger
	// add starts one watch. Tests replace it, to run into the kernel's limit.
	add func(*fsnotify.Watcher, string) error

	mu      sync.Mutex
	notify  *fsnotify.Watcher
	trees   map[string][]*Tree // by root
	warned  bool
	working sync.WaitGroup
}

// New returns a watcher without trees.
func New(log *slog.Logger) *Watcher {
	return &Watcher{log: log, add: (*fsnotify.Watcher).Add, trees: map[string][]*Tree{}}
}

// Wait returns once every tree has been closed and all work has ended.
func (w *Watcher) Wait() { w.working.Wait() }

// Watch follows root and everything under it, until the tree is closed. It calls
// wrote, if set, for each write that it learns of; wrote must not block.
func (w *Watcher) Watch(root string, wrote func()) *Tree {
	if resolved, err := filepath.EvalSymlinks(root); err == nil {
		root = resolved
	}
	t := &Tree{watcher: w, root: root, wrote: wrote}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.trees[root] = append(w.trees[root], t)
	if w.notify == nil {
		notify, err := fsnotify.NewWatcher()
		if err != nil {
			w.fallBack(err)
			return t
		}
		w.notify = notify
		w.working.Go(func() { w.follow(notify) })
	}
	// In the background: the tree may be large, and a scan covers the gap.
	notify := w.notify
	w.working.Go(func() { w.cover(notify, root) })
	return t
}

func (w *Watcher) follow(notify *fsnotify.Watcher) {
	for {
		select {
		case event, open := <-notify.Events:
			if !open {
				return
			}
			if event.Op == fsnotify.Chmod {
				continue // if it changed a time, a scan shows that
			}
			for _, t := range w.treesAbove(event.Name) {
				t.noteWrite()
			}
			if event.Has(fsnotify.Create) {
				w.cover(notify, event.Name)
			}
		case <-notify.Errors: // an overflow, which a scan makes up for
		}
	}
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

// cover watches dir and the directories under it, for as long as a tree wants them.
func (w *Watcher) cover(notify *fsnotify.Watcher, dir string) {
	_ = walk(dir, func(path string, entry fs.DirEntry) error { // what vanishes needs no watch
		if !entry.IsDir() {
			return nil
		}
		err := w.add(notify, path)
		if len(w.treesAbove(path)) == 0 {
			_ = notify.Remove(path) // the tree was closed meanwhile
			return fs.SkipAll
		}
		if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EMFILE) {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.fallBack(err)
			return fs.SkipAll
		}
		return nil
	})
}

// fallBack says, once, that scans alone have to do. w.mu is held.
func (w *Watcher) fallBack(err error) {
	sysctl := "fs.inotify.max_user_instances"
	if errors.Is(err, syscall.ENOSPC) {
		sysctl = "fs.inotify.max_user_watches"
	}
	if !w.warned {
		w.warned = true
		w.log.Warn("out of inotify watches, so writes are found by scanning; raise the sysctl", "sysctl", sysctl, "error", err)
	}
}

func (w *Watcher) drop(t *Tree) {
	w.mu.Lock()
	if w.trees[t.root] = slices.DeleteFunc(w.trees[t.root], func(other *Tree) bool { return other == t }); len(w.trees[t.root]) == 0 {
		delete(w.trees, t.root)
	}
	notify, last := w.notify, len(w.trees) == 0
	if last {
		w.notify = nil
	}
	w.mu.Unlock()

	switch {
	case notify == nil:
	case last:
		notify.Close()
	default:
		for _, path := range notify.WatchList() {
			if strings.HasPrefix(path, t.root) && len(w.treesAbove(path)) == 0 {
				_ = notify.Remove(path) // it may have vanished
			}
		}
	}
}
