package disk

import (
	"context"
	"iter"
	"math"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/fs.h, linux/fiemap.h and linux/btrfs.h.
const (
	iocFiemap            = 0xc020660b
	iocSubvolumeSetFlags = 0x4008941a

	extentLast    = 0x1
	extentUnknown = 0x2 // also set while allocation is delayed
	extentEncoded = 0x8
	extentInline  = 0x200
	extentShared  = 0x2000
)

// fiemap is the kernel's struct of that name, with room for its answer.
type fiemap struct {
	start, length          uint64
	flags, mapped, room, _ uint32
	extents                [64]struct {
		logical, physical, length uint64
		_                         [2]uint64
		flags                     uint32
		_                         [3]uint32
	}
}

func blockSize(st *unix.Statfs_t) int64 { return int64(st.Frsize) } //nolint:unconvert // narrower on 32 bits

func magic(dir string) uint32 {
	var st unix.Statfs_t
	_ = unix.Statfs(dir, &st) // what cannot be told is treated as a plain filesystem
	return uint32(st.Type)    //nolint:gosec // magic numbers have 32 bits
}

// SharesExtents reports whether files in dir can be clones, which Measure counts once.
func SharesExtents(dir string) bool {
	kind := magic(dir)
	return kind == unix.BTRFS_SUPER_MAGIC || kind == unix.XFS_SUPER_MAGIC
}

// Commit makes what has been written and deleted show in Space. On btrfs that
// takes the end of a transaction, which may otherwise be 30 seconds away.
func Commit(dir string) {
	if magic(dir) == unix.BTRFS_SUPER_MAGIC {
		_ = Flush(dir) // it then shows later
	}
}

// sharedExtents lists those of a file. One that cannot be asked has none, and so counts in full.
func sharedExtents(ctx context.Context, dir int, name string) iter.Seq[extent] {
	return func(yield func(extent) bool) {
		fd, ok := openRegular(dir, name)
		if !ok {
			return
		}
		defer unix.Close(fd)
		var m fiemap
		for next := uint64(0); ctx.Err() == nil; {
			// No flag asks for a sync: measuring must not make a tenant wait for the disk.
			m.start, m.length, m.flags, m.room = next, math.MaxUint64, 0, uint32(len(m.extents))
			if !ioctl(fd, iocFiemap, &m) || m.mapped == 0 {
				return
			}
			for _, e := range m.extents[:m.mapped] {
				shared := e.flags&(extentShared|extentUnknown|extentInline) == extentShared
				if shared && !yield(extent{signed(e.physical), signed(e.length), e.flags&extentEncoded != 0}) || e.flags&extentLast != 0 {
					return
				}
				next = e.logical + e.length
			}
		}
	}
}

// openRegular looks before it opens: the file may have been swapped for a
// device, and merely opening some of those has effects.
func openRegular(dir int, name string) (fd int, ok bool) {
	handle, err := unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, false
	}
	defer unix.Close(handle)
	var st unix.Stat_t
	if unix.Fstat(handle, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return 0, false
	}
	// O_NONBLOCK, or a lease on the file would hold us up.
	fd, err = unix.Open("/proc/self/fd/"+strconv.Itoa(handle), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	return fd, err == nil
}

// unlockSubvolume makes dir writable if it is a read-only subvolume, as its owner may.
func unlockSubvolume(dir *os.File) bool {
	var none uint64
	return ioctl(int(dir.Fd()), iocSubvolumeSetFlags, &none)
}

func ioctl[T any](fd int, request uintptr, argument *T) bool {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(argument))) //nolint:gosec // x/sys wraps neither request
	return errno == 0
}
