package filewatch

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/fsnotify/fsnotify"
)

// follower owns the inotify instance, from the first tree until the last is
// closed. One goroutine sets and removes all watches, since they follow inodes:
// a directory that moves has to lose its old watch before it gets a new one.
type follower struct {
	watcher *Watcher
	stop    chan struct{}
	wake    chan struct{}
	// pending has the roots that were opened or closed. The watcher's mu guards it.
	pending map[string]bool

	notify  *fsnotify.Watcher
	watched map[string]bool
}

func newFollower(w *Watcher) *follower {
	return &follower{watcher: w, stop: make(chan struct{}), wake: make(chan struct{}, 1), pending: map[string]bool{}, watched: map[string]bool{}}
}

// changed has a root looked at again. The watcher's mu is held.
func (f *follower) changed(root string) {
	f.pending[root] = true
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *follower) run() {
	if !f.open() {
		return
	}
	defer f.notify.Close()
	// Apart, because fsnotify sends some errors while it holds the lock that Add needs.
	f.watcher.working.Go(f.drainErrors)
	for {
		select {
		case <-f.stop:
			return
		case <-f.wake:
			f.catchUp()
		case event := <-f.notify.Events:
			f.handle(event)
		}
	}
}

// open gets an instance. If there is none to be had, it tries again when the trees change.
func (f *follower) open() bool {
	for {
		select {
		case <-f.stop:
			return false
		case <-f.wake:
		}
		var err error
		if f.notify, err = f.watcher.open(); err == nil {
			f.coverAgain()
			return true
		}
		f.watcher.fallBack(err)
		f.takePending() // or it would grow for as long as this lasts
	}
}

func (f *follower) drainErrors() {
	for err := range f.notify.Errors {
		if errors.Is(err, fsnotify.ErrEventOverflow) {
			f.coverAgain() // new directories may be among what was lost
		}
	}
}

func (f *follower) coverAgain() {
	f.watcher.mu.Lock()
	defer f.watcher.mu.Unlock()
	for root := range f.watcher.trees {
		f.changed(root)
	}
}

func (f *follower) takePending() map[string]bool {
	f.watcher.mu.Lock()
	defer f.watcher.mu.Unlock()
	roots := f.pending
	f.pending = map[string]bool{}
	return roots
}

func (f *follower) catchUp() {
	roots := f.takePending()
	for root := range roots {
		if !f.wanted(root) {
			f.uncover(root, f.wanted)
		}
	}
	for root := range roots {
		f.cover(root)
	}
}

func (f *follower) handle(event fsnotify.Event) {
	if event.Op == fsnotify.Chmod {
		return // if it changed a time, a scan shows that
	}
	switch {
	case event.Has(fsnotify.Create):
		f.cover(event.Name)
	case event.Has(fsnotify.Rename) && f.watched[event.Name]:
		f.uncover(event.Name, func(string) bool { return false })
		f.cover(event.Name) // another may have taken its name
	case event.Has(fsnotify.Remove) && f.watched[event.Name]:
		// Events come late, so the name may be that of a new directory.
		if _, err := os.Lstat(event.Name); err != nil {
			delete(f.watched, event.Name)
			_ = f.notify.Remove(event.Name) // as a rule, the kernel has done so
		}
	}
	for _, t := range f.watcher.treesAbove(event.Name) {
		t.noteWrite()
	}
}

func (f *follower) wanted(path string) bool {
	select {
	case <-f.stop:
		return false
	default:
		return len(f.watcher.treesAbove(path)) > 0
	}
}

// cover watches dir and the directories under it, for as long as a tree wants them.
func (f *follower) cover(dir string) {
	if info, err := os.Lstat(dir); err != nil || !info.IsDir() {
		return
	}
	// A directory above it may have become a symlink, to anywhere on this machine.
	if resolved, _ := filepath.EvalSymlinks(dir); resolved != dir {
		return
	}
	_ = walk(dir, func(path string, entry fs.DirEntry) error { // what vanishes needs no watch
		if !entry.IsDir() {
			return nil
		} else if !f.wanted(path) {
			return fs.SkipAll
		}
		// Adding a path again, once another watched directory has taken its
		// name, leaves fsnotify 1.10 with an entry that its Remove panics on.
		if f.watched[path] {
			_ = f.notify.Remove(path) // it may have vanished
		}
		switch err := f.watcher.add(f.notify, path); {
		case err == nil:
			f.watched[path] = true
		case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EMFILE):
			f.watcher.fallBack(err)
			return fs.SkipAll
		}
		return nil
	})
}

// uncover removes the watches of dir and under it, except those to keep.
func (f *follower) uncover(dir string, keep func(path string) bool) {
	under := dir + string(filepath.Separator)
	maps.DeleteFunc(f.watched, func(path string, _ bool) bool {
		if path != dir && !strings.HasPrefix(path, under) || keep(path) {
			return false
		}
		_ = f.notify.Remove(path) // it may have vanished
		return true
	})
}
