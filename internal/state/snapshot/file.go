package snapshot

import (
	"errors"
	"iter"
	"strings"

	"golang.org/x/sys/unix"
)

// errMoved is a path that is no longer what a scan found there.
var errMoved = errors.New("it changed while it was being read")

// file is a descriptor. An [os.File] would cost more system calls than a small
// file's content does.
type file int

const noFile file = -1

// uninterrupted repeats a call that a signal cut short, as one on FUSE or NFS may be.
func uninterrupted[T any](call func() (T, error)) (T, error) {
	for {
		if result, err := call(); !errors.Is(err, unix.EINTR) {
			return result, err
		}
	}
}

// openRoot opens a directory of the caller's, whose path may hold symlinks.
func openRoot(path string) (file, error) {
	fd, err := uninterrupted(func() (int, error) { return unix.Open(path, unix.O_DIRECTORY|unix.O_CLOEXEC, 0) })
	return file(fd), err
}

// open opens one name in a directory, unless it is a symlink.
func (f file) open(name string, flags int) (file, error) {
	fd, err := uninterrupted(func() (int, error) {
		return unix.Openat(int(f), name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
	})
	return file(fd), err
}

func (f *file) close() error {
	if *f == noFile {
		return nil
	}
	fd := int(*f)
	*f = noFile
	return unix.Close(fd)
}

// read fills b from offset.
func (f file) read(b []byte, offset int64) error {
	for len(b) > 0 {
		n, err := uninterrupted(func() (int, error) { return unix.Pread(int(f), b, offset) })
		if err != nil {
			return err
		} else if n == 0 {
			return errMoved
		}
		b, offset = b[n:], offset+int64(n)
	}
	return nil
}

func (f file) write(b []byte, offset int64) error {
	for len(b) > 0 {
		n, err := uninterrupted(func() (int, error) { return unix.Pwrite(int(f), b, offset) })
		if err != nil {
			return err
		}
		b, offset = b[n:], offset+int64(n)
	}
	return nil
}

// extent is a stretch of a file that is not a hole.
type extent struct{ start, end int64 }

// extents yields the extents between two offsets.
func (f file) extents(from, to int64) iter.Seq2[extent, error] {
	return func(yield func(extent, error) bool) {
		for from < to {
			start, err := unix.Seek(int(f), from, unix.SEEK_DATA)
			end := to
			switch {
			case errors.Is(err, unix.ENXIO), err == nil && start >= to:
				return
			case errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENOTSUP):
				start, err = from, nil // the filesystem knows no holes
			case err == nil:
				end, err = unix.Seek(int(f), start, unix.SEEK_HOLE)
			}
			if errors.Is(err, unix.ENXIO) || err == nil && end <= start {
				err = errMoved
			}
			if !yield(extent{start, min(end, to)}, err) || err != nil {
				return
			}
			from = end
		}
	}
}

// awaitWrite lets a write that is under way finish. A write sets the file's
// times as it begins, so a long one would go on behind a settled stamp. Seeking
// for data, which extents does too, waits for the lock that the write holds.
func (f file) awaitWrite() { _, _ = unix.Seek(int(f), 0, unix.SEEK_DATA) }

// gone says whether a call failed because its path was removed, or changed its type.
func gone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
}

// cursor reaches paths below a directory without following any symlink. It
// keeps the last directory open, since neighbours are mostly used in a row.
type cursor struct {
	root    file // not the cursor's to close
	dir     file
	dirName string
}

func newCursor(root file) cursor { return cursor{root: root, dir: noFile} }

// locate returns a path's directory, which is open until the next call, and its last name.
func (c *cursor) locate(name string) (file, string, error) {
	dirName, base := splitPath(name)
	if dirName == "" {
		return c.root, base, nil
	}
	if c.dir != noFile && dirName == c.dirName {
		return c.dir, base, nil
	}
	c.close()
	parent := c.root
	for part := range strings.SplitSeq(dirName, "/") {
		child, err := parent.open(part, unix.O_DIRECTORY)
		c.close()
		if err != nil {
			return noFile, "", err
		}
		parent, c.dir = child, child
	}
	c.dirName = dirName
	return c.dir, base, nil
}

func (c *cursor) close() { c.dir.close() }

// buffer is memory that is reused, and only as large as has been asked for.
type buffer []byte

// sized returns n bytes, with whatever they held.
func (b *buffer) sized(n int) []byte {
	if cap(*b) < n {
		*b = make([]byte, max(n, min(2*cap(*b), maxChunk)))
	}
	return (*b)[:n]
}
