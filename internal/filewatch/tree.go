package filewatch

import (
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"
)

// clockSlack is how far in the future a file's modification time may be and still count.
// A time that is set to next year must not keep anything awake until then.
const clockSlack = 2 * time.Second

// Tree is one directory that is being watched, with everything under it.
type Tree struct {
	watcher *Watcher
	root    string
	wrote   func()

	warnOnce sync.Once

	mu   sync.Mutex
	last time.Time
}

// Close stops watching the tree.
func (t *Tree) Close() { t.watcher.remove(t) }

// Last returns the time of the newest write that is known so far. It does not access the disk.
func (t *Tree) Last() time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.last
}

// Scan reads the modification time of every file and directory in the tree, records the newest, and returns [Tree.Last]. It
// ignores times that are clockSlack or more in the future. A root that cannot be read is logged once, and adds no write.
func (t *Tree) Scan() time.Time {
	var newest time.Time
	err := walk(t.root, func(_ string, entry fs.DirEntry) error {
		if info, err := entry.Info(); err == nil && info.ModTime().After(newest) && time.Until(info.ModTime()) < clockSlack {
			newest = info.ModTime()
		}
		return nil
	})
	if err != nil {
		t.warnOnce.Do(func() {
			t.watcher.log.Warn("a watched directory cannot be read, and counts as quiet", "dir", t.root, "error", err)
		})
	}
	return t.recordWrite(newest)
}

// recordWrite records a write at the given time, and returns the time of the newest known write.
func (t *Tree) recordWrite(at time.Time) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	if at.After(t.last) {
		t.last = at
	}
	return t.last
}

// walk calls visit for top and everything under it, until visit returns an error. It follows no
// symlinks, and goes no deeper than maxDepth. It returns visit's error only if top is not a directory.
// It ignores failures to read anything but top, since the tree may change during the walk.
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
		walkChildren(root, top, 0, visit)
	}
	return nil
}

// asDirectory is appended to a path so that opening it fails, rather than blocks, if it has just become a FIFO.
const asDirectory = "/."

// maxDepth limits the depth of a walk, and with it the file descriptors that are open at once.
const maxDepth = 128

// walkChildren calls visit for everything under dir, whose path is given, and returns false once visit has
// returned an error. It uses os.Root rather than its FS, which refuses names that are not UTF-8.
func walkChildren(dir *os.Root, path string, depth int, visit func(string, fs.DirEntry) error) (more bool) {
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
				more := walkChildren(sub, child, depth+1, visit)
				sub.Close()
				if !more {
					return false
				}
			}
		}
		if err != nil {
			return true
		}
	}
}
