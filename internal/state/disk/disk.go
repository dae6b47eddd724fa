// Package disk is what differs between filesystems: how much room there is, how
// much of it a tree takes, and how a tree is deleted.
package disk

import (
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"
)

// Space returns the size of the filesystem that dir is on, and what is free of
// it. Blocks that are kept back for root are not free: apps seldom run as root.
func Space(dir string) (total, free int64, err error) {
	var st unix.Statfs_t
	if err := uninterrupted(func() error { return unix.Statfs(dir, &st) }); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	if st.Blocks == 0 { // as on ramfs, and some FUSE filesystems
		return 0, 0, fmt.Errorf("the filesystem of %s does not tell its size", dir)
	}
	return signed(st.Blocks) * blockSize(&st), signed(st.Bavail) * blockSize(&st), nil
}

func signed(n uint64) int64 { return int64(n & (1<<63 - 1)) }

// uninterrupted repeats a call that a signal cut short, as happens on network filesystems.
func uninterrupted(call func() error) error {
	for {
		if err := call(); err != unix.EINTR { //nolint:errorlint // a bare errno
			return err
		}
	}
}
