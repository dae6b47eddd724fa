package snapshot

import (
	"golang.org/x/sys/unix"
)

// filesystem is the type that statfs reports.
type filesystem uint32

func filesystemOf(f file) (filesystem, error) {
	var stat unix.Statfs_t
	err := unix.Fstatfs(int(f), &stat)
	return filesystem(stat.Type), err //nolint:gosec // magic numbers have 32 bits
}

// hidesMmapWrites reports whether a write through mmap may leave a file's times unchanged on this
// filesystem, even after a flush.
func (fs filesystem) hidesMmapWrites() bool {
	return fs == unix.TMPFS_MAGIC || fs == unix.RAMFS_MAGIC || fs == unix.HUGETLBFS_MAGIC
}

// writeBack writes a file's dirty pages to disk, and waits for that.
func (fs filesystem) writeBack(f file) error {
	switch fs {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC:
		// This avoids a commit of the journal and a flush of the disk's cache.
		return unix.SyncFileRange(int(f), 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	default:
		// SyncFileRange would not reach the file below an overlay.
		return unix.Fdatasync(int(f))
	}
}

// startWriteBack asks the kernel to begin writing the file's dirty pages, which makes a later sync short.
func (f file) startWriteBack() { _ = unix.SyncFileRange(int(f), 0, 0, unix.SYNC_FILE_RANGE_WRITE) }

// cloneFrom makes f share the blocks of source, and reports whether the filesystem could do that.
func (f file) cloneFrom(source file) bool { return unix.IoctlFileClone(int(f), int(source)) == nil }
