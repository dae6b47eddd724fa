package snapshot

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/disk"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/sparse"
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

// copySize is how much of a file is read at a time, when it is not being split into chunks.
const copySize = 256 << 10

// splitFile cuts a file's data into chunks, skipping holes, and calls use with each chunk and its offset.
// The data is valid only until use returns.
func (t *sourceTree) splitFile(ctx context.Context, f file, e *entry, use func(at int64, data []byte) error) error {
	c := chunkerFor(e.allocated)
	for x, err := range sparse.Extents(int(f), 0, e.size) {
		if err != nil {
			return err
		}
		buf := t.buffer.sized(int(min(x.Length, int64(c.maxChunkLen()+1<<20))))
		var pending []byte
		for at := x.Offset; at < x.End(); {
			if err := ctx.Err(); err != nil {
				return err
			}
			// A chunk boundary must not depend on where a read happened to end.
			if left := x.End() - at; int64(len(pending)) < min(left, int64(c.maxChunkLen())) {
				kept := copy(buf, pending)
				pending = buf[:min(left, int64(len(buf)))]
				if err := f.readAt(pending[kept:], at+int64(kept)); err != nil {
					return err
				}
			}
			n := c.firstChunkLen(pending)
			if err := use(at, pending[:n]); err != nil {
				return err
			}
			pending, at = pending[n:], at+int64(n)
		}
	}
	return nil
}

// contentMatches reports whether f, which has e's size, has the content that e's chunks describe. It
// treats zeros and holes as equal, since a filesystem may turn one into the other.
func (t *sourceTree) contentMatches(ctx context.Context, f file, e *entry) (bool, error) {
	f.awaitWrite()
	var end int64
	for _, c := range e.chunks {
		if zero, err := t.isZero(ctx, f, end, c.at); !zero {
			return false, err
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
		data := t.buffer.sized(int(c.size))
		if err := f.readAt(data, c.at); err != nil || sha256.Sum256(data) != c.sum {
			return false, err
		}
		end = c.end()
	}
	return t.isZero(ctx, f, end, e.size)
}

// isZero reports whether f has only zeros and holes between two offsets.
func (t *sourceTree) isZero(ctx context.Context, f file, from, to int64) (bool, error) {
	zero := true
	err := t.eachBlock(ctx, f, from, to, func(_ int64, data []byte) (bool, error) {
		zero = bytes.Count(data, []byte{0}) == len(data)
		return zero, nil
	})
	return zero && err == nil, err
}

// eachBlock reads the data between two offsets in blocks, skipping holes. It calls use with each block
// until that returns false or an error.
func (t *sourceTree) eachBlock(ctx context.Context, f file, from, to int64, use func(at int64, data []byte) (bool, error)) error {
	for x, err := range sparse.Extents(int(f), from, to) {
		if err != nil {
			return err
		}
		for at := x.Offset; at < x.End(); at += copySize {
			if err := ctx.Err(); err != nil {
				return err
			}
			data := t.buffer.sized(int(min(x.End()-at, copySize)))
			if err := f.readAt(data, at); err != nil {
				return err
			}
			if more, err := use(at, data); err != nil || !more {
				return err
			}
		}
	}
	return nil
}
