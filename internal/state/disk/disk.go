// Package disk does the work that differs between filesystems: finding how much space is free, measuring a
// directory tree, opening files in one that is not trusted, and deleting one.
package disk

import (
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"
)

// Space returns the size and the free space of the filesystem that dir is on. Blocks that are reserved for
// root do not count as free, since apps seldom run as root.
func Space(dir string) (total, free int64, err error) {
	var st unix.Statfs_t
	if _, err := IgnoringEINTR(func() (int, error) { return 0, unix.Statfs(dir, &st) }); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	if st.Blocks == 0 { // as on ramfs, and some FUSE filesystems
		return 0, 0, fmt.Errorf("the filesystem of %s does not tell its size", dir)
	}
	return toInt64(st.Blocks) * blockSize(&st), toInt64(st.Bavail) * blockSize(&st), nil
}

// toInt64 converts n without overflow, by dropping its top bit.
func toInt64(n uint64) int64 { return int64(n & (1<<63 - 1)) }

// IgnoringEINTR repeats a system call for as long as a signal interrupts it, as can happen on FUSE or NFS.
func IgnoringEINTR(call func() (int, error)) (int, error) {
	for {
		if result, err := call(); err != unix.EINTR { //nolint:errorlint // a bare errno
			return result, err
		}
	}
}

// OpenAt opens one name in the open directory dir, and fails if it is a symlink. A file that it creates
// has mode 0600.
func OpenAt(dir int, name string, flags int) (fd int, err error) {
	return IgnoringEINTR(func() (int, error) { return unix.Openat(dir, name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600) })
}
