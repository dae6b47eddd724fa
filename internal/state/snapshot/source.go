package snapshot

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/sink"
)

// tree is an open source directory, for one goroutine at a time.
type tree struct {
	Source
	root   file
	fs     filesystem
	cursor cursor
	buffer buffer
}

// openTree opens a source. The caller closes it.
func openTree(src Source) (*tree, error) {
	root, err := openRoot(src.Dir)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: src.Dir, Err: err}
	}
	t := &tree{Source: src, root: root, cursor: newCursor(root)}
	if t.fs, err = filesystemOf(root); err != nil {
		t.close()
		return nil, &fs.PathError{Op: "statfs", Path: src.Dir, Err: err}
	}
	return t, nil
}

func (t *tree) close() {
	t.cursor.close()
	t.root.close()
}

// open opens the regular file that is now at a path. The caller closes it.
func (c *cursor) open(name string) (file, error) {
	f := noFile
	dir, base, err := c.locate(name)
	if err == nil {
		f, err = dir.openRegular(base)
	}
	if gone(err) {
		err = errMoved
	}
	return f, err
}

// failure names the place of an error, and the way out if there is one.
func (t *tree) failure(name string, err error) error {
	advice := ""
	switch {
	case errors.Is(err, sink.ErrUnavailable):
		return err // the path is not at fault
	case errors.Is(err, fs.ErrPermission):
		advice = "; run dormouse as root or as the files' owner, or exclude the path in the sync mappings"
	case errors.Is(err, errMoved):
		advice = "; try again, and stop whatever writes there from outside the container"
	}
	return fmt.Errorf("snapshot %q in %s: %w%s", name, t.Dir, err, advice)
}

// kindOther is what a scan passes over: a FIFO, a socket or a device.
const kindOther = kindLink + 1

// describe makes an entry that lacks only a name, and a symlink's target.
func describe(stat *unix.Stat_t) entry {
	e := entry{stamp: stamp{inode: stat.Ino}}
	e.stamp.ctime.sec, e.stamp.ctime.nsec = stat.Ctim.Unix()
	e.mtime.sec, e.mtime.nsec = stat.Mtim.Unix()
	e.mode, e.uid, e.gid = uint16(stat.Mode&0o7777), stat.Uid, stat.Gid
	switch stat.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		e.kind, e.size, e.allocated = kindFile, stat.Size, min(stat.Size, stat.Blocks*512)
	case unix.S_IFDIR:
		e.kind = kindDir
	case unix.S_IFLNK:
		e.kind, e.mode = kindSymlink, 0o777
	default:
		e.kind = kindOther
	}
	return e
}

func (f file) describe() (entry, error) {
	var stat unix.Stat_t
	err := unix.Fstat(int(f), &stat)
	return describe(&stat), err
}

// unmoved returns errMoved unless f is the file that a scan found, as it was then.
func (f file) unmoved(e *entry) error {
	now, err := f.describe()
	if err == nil && (now.kind != kindFile || !sameStamp(&now, e)) {
		return errMoved
	}
	return err
}
