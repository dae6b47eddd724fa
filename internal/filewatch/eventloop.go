package filewatch

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/fsnotify/fsnotify"
)

// eventLoop owns the inotify instance, from when the first tree is opened until the last is closed.
// Its one goroutine adds and removes all watches. Their order matters, since watches follow inodes:
// a directory that moves has to lose its old watch before it gets a new one.
type eventLoop struct {
	watcher *Watcher
	ctx     context.Context
	stop    context.CancelFunc
	wake    chan struct{}
	// pending is the set of roots whose watches have to be updated. The watcher's mu guards it.
	pending map[string]bool

	notify  *fsnotify.Watcher
	watched map[string]bool
}

func newEventLoop(w *Watcher) *eventLoop {
	ctx, stop := context.WithCancel(context.Background())
	return &eventLoop{watcher: w, ctx: ctx, stop: stop, wake: make(chan struct{}, 1), pending: map[string]bool{}, watched: map[string]bool{}}
}

// queueRootLocked asks the loop to update the watches under root. The lock that it needs is the watcher's mu.
func (l *eventLoop) queueRootLocked(root string) {
	l.pending[root] = true
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// run opens the inotify instance, and handles its events and the queued roots until the loop is stopped.
func (l *eventLoop) run() {
	if !l.open() {
		return
	}
	defer l.notify.Close()
	// Errors need a goroutine of their own, because fsnotify sends some while it holds the lock that Add needs.
	l.watcher.working.Go(l.drainErrors)
	for {
		select {
		case <-l.ctx.Done():
			return
		case <-l.wake:
			l.updateQueuedRoots()
		case event := <-l.notify.Events:
			l.handleEvent(event)
		}
	}
}

// open waits for a root to be queued, opens an inotify instance, and queues all roots. If that fails,
// it tries again whenever the set of trees changes. It returns false if the loop is stopped first.
func (l *eventLoop) open() bool {
	for {
		select {
		case <-l.ctx.Done():
			return false
		case <-l.wake:
		}
		var err error
		if l.notify, err = l.watcher.open(); err == nil {
			l.queueAllRoots()
			return true
		}
		l.watcher.warnOfLimit(err)
		l.takePending() // otherwise the set would grow for as long as opening fails
	}
}

// drainErrors receives fsnotify's errors until the instance is closed. After an overflow, it has all roots updated.
func (l *eventLoop) drainErrors() {
	for err := range l.notify.Errors {
		if errors.Is(err, fsnotify.ErrEventOverflow) {
			l.queueAllRoots() // the lost events may have announced new directories
		}
	}
}

func (l *eventLoop) queueAllRoots() {
	l.watcher.mu.Lock()
	defer l.watcher.mu.Unlock()
	for root := range l.watcher.trees {
		l.queueRootLocked(root)
	}
}

// takePending returns the queued roots, and empties the queue.
func (l *eventLoop) takePending() map[string]bool {
	l.watcher.mu.Lock()
	defer l.watcher.mu.Unlock()
	roots := l.pending
	l.pending = map[string]bool{}
	return roots
}

// updateQueuedRoots removes the watches of the queued roots that were closed, and
// adds those of the roots that are open.
func (l *eventLoop) updateQueuedRoots() {
	roots := l.takePending()
	for root := range roots {
		if !l.isWanted(root) {
			l.removeWatches(root, l.isWanted)
		}
	}
	for root := range roots {
		l.addWatches(root)
	}
}

// handleEvent updates the watches for a directory that was created, renamed or removed, and records a write in every
// tree that contains the event's path, whose wrote function it calls. It ignores a change of attributes alone.
func (l *eventLoop) handleEvent(event fsnotify.Event) {
	if event.Op == fsnotify.Chmod {
		return // if it changed a time, a scan shows that
	}
	switch {
	case event.Has(fsnotify.Create):
		l.addWatches(event.Name)
	case event.Has(fsnotify.Rename) && l.watched[event.Name]:
		l.removeWatches(event.Name, func(string) bool { return false })
		l.addWatches(event.Name) // another directory may have taken its name
	case event.Has(fsnotify.Remove) && l.watched[event.Name]:
		// Events come late, so the name may be that of a new directory.
		if _, err := os.Lstat(event.Name); err != nil {
			delete(l.watched, event.Name)
			_ = l.notify.Remove(event.Name) // as a rule, the kernel has done so
		}
	}
	for _, t := range l.watcher.treesContaining(event.Name) {
		t.recordWrite(time.Now())
		if t.wrote != nil {
			t.wrote()
		}
	}
}

// isWanted reports whether the loop is running and an open tree contains path.
func (l *eventLoop) isWanted(path string) bool {
	return l.ctx.Err() == nil && len(l.watcher.treesContaining(path)) > 0
}

// addWatches watches dir and the directories under it. It does nothing if dir is not a directory, or if its
// path has a symlink. It stops early if no open tree contains them any more, or if inotify's limit is reached.
func (l *eventLoop) addWatches(dir string) {
	if info, err := os.Lstat(dir); err != nil || !info.IsDir() {
		return
	}
	// A directory above it may have become a symlink, to anywhere on this machine.
	if resolved, _ := filepath.EvalSymlinks(dir); resolved != dir {
		return
	}
	_ = walk(dir, func(path string, entry fs.DirEntry) error { // a directory that vanishes needs no watch
		if !entry.IsDir() {
			return nil
		} else if !l.isWanted(path) {
			return fs.SkipAll
		}
		// Adding a path again, once another watched directory has taken its
		// name, leaves fsnotify 1.10 with an entry that its Remove panics on.
		if l.watched[path] {
			_ = l.notify.Remove(path) // it may have vanished
		}
		switch err := l.watcher.add(l.notify, path); {
		case err == nil:
			l.watched[path] = true
		case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EMFILE):
			l.watcher.warnOfLimit(err)
			return fs.SkipAll
		}
		return nil
	})
}

// removeWatches removes the watches of dir and the directories under it, except where keep returns true.
func (l *eventLoop) removeWatches(dir string, keep func(path string) bool) {
	under := dir + string(filepath.Separator)
	maps.DeleteFunc(l.watched, func(path string, _ bool) bool {
		if path != dir && !strings.HasPrefix(path, under) || keep(path) {
			return false
		}
		_ = l.notify.Remove(path) // it may have vanished
		return true
	})
}
