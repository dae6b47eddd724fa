package snapshot

import (
	"errors"
	"strconv"

	"golang.org/x/sys/unix"
)

// filesystem is the type that statfs reports.
type filesystem uint32

func filesystemOf(f file) (filesystem, error) {
	var stat unix.Statfs_t
	err := unix.Fstatfs(int(f), &stat)
	return filesystem(stat.Type), err //nolint:gosec // magic numbers have 32 bits
}

// traceless says whether a write through mmap may change no time, whatever we do.
func (fs filesystem) traceless() bool {
	return fs == unix.TMPFS_MAGIC || fs == unix.RAMFS_MAGIC || fs == unix.HUGETLBFS_MAGIC
}

// writeBack cleans a file's dirty pages.
func (fs filesystem) writeBack(f file) error {
	switch fs {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC:
		// This spares the journal and the disk's cache.
		return unix.SyncFileRange(int(f), 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	default:
		// The other call would not reach the file below an overlay.
		return unix.Fdatasync(int(f))
	}
}

// startWriteBack is a hint, which makes a later sync short.
func (f file) startWriteBack() { _ = unix.SyncFileRange(int(f), 0, 0, unix.SYNC_FILE_RANGE_WRITE) }

// cloneFrom shares another file's blocks, where the filesystem can.
func (f file) cloneFrom(source file) bool { return unix.IoctlFileClone(int(f), int(source)) == nil }

// openRegular opens a regular file in a directory for reading. It makes sure of
// the type first, since merely to open a device can set it going.
func (f file) openRegular(name string) (file, error) {
	handle, err := f.open(name, unix.O_PATH)
	if err != nil {
		return noFile, err
	}
	defer handle.close()
	if e, err := handle.describe(); err != nil {
		return noFile, err
	} else if e.kind != kindFile {
		return noFile, errMoved
	}
	// O_NONBLOCK keeps a lease on the file from holding us.
	fd, err := unix.Open("/proc/self/fd/"+strconv.Itoa(int(handle)), unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) { // there is no /proc
		return f.open(name, unix.O_NONBLOCK|unix.O_NOCTTY)
	}
	return file(fd), err
}
