package snapshot

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/disk"
	"dormouse/internal/state/sink"
)

// sourceTree is an open source directory. Only one goroutine may use it at a time.
type sourceTree struct {
	Source
	root   file
	fs     filesystem
	cursor cursor
	buffer buffer
}

// openTree opens a source. The caller closes it.
func openTree(src Source) (*sourceTree, error) {
	root, err := openRoot(src.Dir)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: src.Dir, Err: err}
	}
	t := &sourceTree{Source: src, root: root, cursor: newCursor(root)}
	if t.fs, err = filesystemOf(root); err != nil {
		t.close()
		return nil, &fs.PathError{Op: "statfs", Path: src.Dir, Err: err}
	}
	return t, nil
}

func (t *sourceTree) close() {
	t.cursor.close()
	t.root.close()
}

// openFile opens the regular file at a path for reading. It returns errChanged if the path is gone or has
// another type. The caller closes the file.
func (c *cursor) openFile(name string) (file, error) {
	fd := int(noFile)
	dir, base, err := c.openParent(name)
	if err == nil {
		fd, err = disk.OpenRegular(int(dir), base)
	}
	if isGone(err) {
		err = errChanged
	}
	return file(fd), err
}

// wrapError adds a path to err, and advice if there is any. It returns a failure of the sink unchanged.
func (t *sourceTree) wrapError(name string, err error) error {
	advice := ""
	switch {
	case errors.Is(err, sink.ErrUnavailable):
		return err // the path is not the cause
	case errors.Is(err, fs.ErrPermission):
		advice = "; run dormouse as root or as the files' owner, or exclude the path in the sync mappings"
	case errors.Is(err, errChanged):
		advice = "; try again, and stop whatever writes there from outside the container"
	}
	return fmt.Errorf("snapshot %q in %s: %w%s", name, t.Dir, err, advice)
}

// kindOther is a type that a scan skips: a FIFO, a socket or a device.
const kindOther = kindLink + 1

// entryFromStat returns an entry with the attributes and stamp from stat. It has no name or symlink target.
func entryFromStat(stat *unix.Stat_t) entry {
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

// stat returns an entry with the open file's attributes and stamp.
func (f file) stat() (entry, error) {
	var stat unix.Stat_t
	err := unix.Fstat(int(f), &stat)
	return entryFromStat(&stat), err
}

// checkUnchanged returns errChanged unless f is a regular file with the stamp that a scan recorded in e.
func (f file) checkUnchanged(e *entry) error {
	now, err := f.stat()
	if err == nil && (now.kind != kindFile || !sameStamp(&now, e)) {
		return errChanged
	}
	return err
}
