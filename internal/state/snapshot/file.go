package snapshot

import (
	"errors"
	"strings"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/disk"
	"dormouse/internal/state/sparse"
)

// errChanged means that a path is no longer what a scan found there.
var errChanged = sparse.ErrChanged

// file is a raw file descriptor. An [os.File] would cost more system calls than a small file's content does.
type file int

const noFile file = -1

// openRoot opens a directory whose path is trusted, and so may contain symlinks.
func openRoot(path string) (file, error) {
	fd, err := disk.IgnoringEINTR(func() (int, error) { return unix.Open(path, unix.O_DIRECTORY|unix.O_CLOEXEC, 0) })
	return file(fd), err
}

// open opens one name in the directory f, and fails if it is a symlink.
func (f file) open(name string, flags int) (file, error) {
	fd, err := disk.OpenAt(int(f), name, flags)
	return file(fd), err
}

// close closes the descriptor and sets it to noFile. Closing noFile does nothing.
func (f *file) close() error {
	if *f == noFile {
		return nil
	}
	fd := int(*f)
	*f = noFile
	return unix.Close(fd)
}

// readAt fills b from offset. It returns errChanged if the file ends too early.
func (f file) readAt(b []byte, offset int64) error {
	for len(b) > 0 {
		n, err := disk.IgnoringEINTR(func() (int, error) { return unix.Pread(int(f), b, offset) })
		if err != nil {
			return err
		} else if n == 0 {
			return errChanged
		}
		b, offset = b[n:], offset+int64(n)
	}
	return nil
}

func (f file) writeAt(b []byte, offset int64) error {
	for len(b) > 0 {
		n, err := disk.IgnoringEINTR(func() (int, error) { return unix.Pwrite(int(f), b, offset) })
		if err != nil {
			return err
		}
		b, offset = b[n:], offset+int64(n)
	}
	return nil
}

// awaitWrite waits for a write to the file that is under way. A write sets the file's times as it begins,
// so a long one could continue behind a stamp that looks old enough to trust. Seeking for data, which
// [sparse.Extents] does too, waits for the lock that the write holds.
func (f file) awaitWrite() { _, _ = unix.Seek(int(f), 0, unix.SEEK_DATA) }

// isGone reports whether a call failed because its path was removed, or changed its type.
func isGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
}

// cursor opens paths below a directory without following any symlink. It keeps the last directory open,
// since consecutive paths are mostly in the same one.
type cursor struct {
	root    file // the cursor does not close it
	dir     file
	dirName string
}

func newCursor(root file) cursor { return cursor{root: root, dir: noFile} }

// openParent returns the directory that contains a path, and the path's last element. The cursor owns the
// directory, and keeps it open until the next call.
func (c *cursor) openParent(name string) (file, string, error) {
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

// buffer is reusable memory that grows on demand.
type buffer []byte

// sized returns n bytes of the buffer, growing it if needed. They are not zeroed.
func (b *buffer) sized(n int) []byte {
	if cap(*b) < n {
		*b = make([]byte, max(n, min(2*cap(*b), maxChunk)))
	}
	return (*b)[:n]
}
