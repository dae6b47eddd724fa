package disk

import (
	"context"
	"iter"
	"os"

	"golang.org/x/sys/unix"
)

func blockSize(st *unix.Statfs_t) int64 { return int64(st.Bsize) }

// SharesExtents is false here: APFS has clones, but they are counted in full.
func SharesExtents(string) bool { return false }

// Commit has nothing to hasten here.
func Commit(string) {}

func sharedExtents(context.Context, int, string) iter.Seq[extent] {
	return func(func(extent) bool) {}
}

func unlockSubvolume(*os.File) bool { return false }
