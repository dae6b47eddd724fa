package disk

import (
	"context"
	"iter"
	"os"

	"golang.org/x/sys/unix"
)

func blockSize(st *unix.Statfs_t) int64 { return int64(st.Bsize) }

// CanShareExtents is always false on macOS. APFS has clones, but they are counted in full.
func CanShareExtents(string) bool { return false }

// Flush makes all that has been written durable.
func Flush(string) error { return unix.Sync() }

// SyncFreeSpace does nothing on macOS, where free space is up to date.
func SyncFreeSpace(string) {}

// sharedExtents yields nothing on macOS.
func sharedExtents(context.Context, int, string) iter.Seq[extent] {
	return func(func(extent) bool) {}
}

// unlockSubvolume is always false on macOS, which has no btrfs.
func unlockSubvolume(*os.File) bool { return false }

// OpenRegular opens a file in the open directory dir for reading, without blocking. On macOS it does not
// check the type.
func OpenRegular(dir int, name string) (fd int, err error) {
	return OpenAt(dir, name, unix.O_NONBLOCK|unix.O_NOCTTY)
}
