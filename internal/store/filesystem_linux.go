package store

import "golang.org/x/sys/unix"

// isCopyOnWrite reports whether dir is on a copy-on-write filesystem. When such a filesystem is full, a write
// to a mapped page of a file raises SIGBUS, which SQLite reports as SQLITE_IOERR_IN_PAGE.
func isCopyOnWrite(dir string) bool {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return false // opening the database reports what is wrong with dir
	}
	kind := uint32(stat.Type) //nolint:gosec // magic numbers have 32 bits
	return kind == unix.BTRFS_SUPER_MAGIC || kind == unix.BCACHEFS_SUPER_MAGIC
}
