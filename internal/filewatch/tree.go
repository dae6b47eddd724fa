package filewatch

import (
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"
)

// clockSlack is how far ahead of us a file's time may be and still count. One
// set to next year must not keep anything awake until then.
const clockSlack = 2 * time.Second

// Tree is one directory that is being followed.
type Tree struct {
	watcher *Watcher
	root    string
	wrote   func()

	mu     sync.Mutex
	last   time.Time
	warned bool
}

// Close stops following the tree.
func (t *Tree) Close() { t.watcher.drop(t) }

// Last returns the time of the newest write known so far, at no cost.
func (t *Tree) Last() time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.last
}

// Scan returns the time of the newest write, having looked at every file.
func (t *Tree) Scan() time.Time {
	var newest time.Time
	err := walk(t.root, func(_ string, entry fs.DirEntry) error {
		if info, err := entry.Info(); err == nil && info.ModTime().After(newest) && time.Until(info.ModTime()) < clockSlack {
			newest = info.ModTime()
		}
		return nil
	})

	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil && !t.warned {
		t.warned = true
		t.watcher.log.Warn("a watched directory cannot be read, and counts as quiet", "dir", t.root, "error", err)
	}
	if newest.After(t.last) {
		t.last = newest
	}
	return t.last
}

func (t *Tree) noteWrite() {
	t.mu.Lock()
	if now := time.Now(); now.After(t.last) {
		t.last = now
	}
	t.mu.Unlock()
	if t.wrote != nil {
		t.wrote()
	}
}

// walk visits top and all under it, and follows no symlink. It fails only if
// top cannot be opened: the rest changes as it goes.
func walk(top string, visit func(path string, entry fs.DirEntry) error) error {
	info, err := os.Lstat(top)
	if err != nil {
		return err
	}
	if !info.IsDir() {
		return visit(top, fs.FileInfoToDirEntry(info))
	}
	root, err := os.OpenRoot(top + asDirectory)
	if err != nil {
		return err
	}
	defer root.Close()
	if visit(top, fs.FileInfoToDirEntry(info)) == nil {
		descend(root, top, 0, visit)
	}
	return nil
}

// asDirectory makes an open fail, rather than block, on what has just become a FIFO.
const asDirectory = "/."

// maxDepth bounds the descriptors that a walk holds.
const maxDepth = 128

// descend uses Root rather than its FS, which refuses names that are not UTF-8.
func descend(dir *os.Root, path string, depth int, visit func(string, fs.DirEntry) error) (more bool) {
	f, err := dir.Open(".")
	if err != nil {
		return true
	}
	defer f.Close()
	for {
		entries, err := f.ReadDir(256)
		for _, entry := range entries {
			child := filepath.Join(path, entry.Name())
			if visit(child, entry) != nil {
				return false
			}
			if !entry.IsDir() || depth == maxDepth {
				continue
			}
			if sub, err := dir.OpenRoot(entry.Name() + asDirectory); err == nil {
				more := descend(sub, child, depth+1, visit)
				if sub.Close(); !more {
					return false
				}
			}
		}
		if err != nil {
			return true
		}
	}
}
