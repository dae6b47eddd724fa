package disk

import (
	"context"
	"errors"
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

// fiemap is the kernel's struct of that name, with room for the extents that it returns.
type fiemap struct {
	start, length              uint64
	flags, mapped, capacity, _ uint32
	extents                    [64]struct {
		logical, physical, length uint64
		_                         [2]uint64
		flags                     uint32
		_                         [3]uint32
	}
}

func blockSize(st *unix.Statfs_t) int64 { return int64(st.Frsize) } //nolint:unconvert // narrower on 32 bits

// filesystemType returns the magic number of the filesystem that dir is on, or 0 if that cannot be found.
func filesystemType(dir string) uint32 {
	var st unix.Statfs_t
	_ = unix.Statfs(dir, &st) // an unknown filesystem is treated as a plain one
	return uint32(st.Type)    //nolint:gosec // magic numbers have 32 bits
}

// CanShareExtents reports whether dir is on btrfs or XFS, where files can be clones, which Measure counts once.
func CanShareExtents(dir string) bool {
	kind := filesystemType(dir)
	return kind == unix.BTRFS_SUPER_MAGIC || kind == unix.XFS_SUPER_MAGIC
}

// Flush makes all that has been written to dir's filesystem durable. For many
// files that is far quicker than a sync of each.
func Flush(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(f.Fd())))
}

// SyncFreeSpace makes the result of Space reflect what has been written and deleted. On btrfs it flushes the filesystem,
// since the end of a transaction may otherwise be 30 seconds away. Elsewhere it does nothing.
func SyncFreeSpace(dir string) {
	if filesystemType(dir) == unix.BTRFS_SUPER_MAGIC {
		_ = Flush(dir) // after a failure, the change only shows later
	}
}

// sharedExtents yields the extents that a file in the open directory dir shares with other files. If the
// file cannot be queried it yields none, so the file counts in full.
func sharedExtents(ctx context.Context, dir int, name string) iter.Seq[extent] {
	return func(yield func(extent) bool) {
		fd, err := OpenRegular(dir, name)
		if err != nil {
			return
		}
		defer unix.Close(fd)
		var m fiemap
		for next := uint64(0); ctx.Err() == nil; {
			// The sync flag is not set, since measuring must not make a tenant wait for the disk.
			m.start, m.length, m.flags, m.capacity = next, math.MaxUint64, 0, uint32(len(m.extents))
			if !ioctl(fd, iocFiemap, &m) || m.mapped == 0 {
				return
			}
			for _, e := range m.extents[:m.mapped] {
				shared := e.flags&(extentShared|extentUnknown|extentInline) == extentShared
				if shared && !yield(extent{toInt64(e.physical), toInt64(e.length), e.flags&extentEncoded != 0}) || e.flags&extentLast != 0 {
					return
				}
				next = e.logical + e.length
			}
		}
	}
}

// OpenRegular opens a regular file in the open directory dir for reading, and returns ENOENT for any other
// type. It checks the type first, since merely opening a device can have effects.
func OpenRegular(dir int, name string) (fd int, err error) {
	handle, err := OpenAt(dir, name, unix.O_PATH)
	if err != nil {
		return -1, err
	}
	defer unix.Close(handle)
	var st unix.Stat_t
	if err := unix.Fstat(handle, &st); err != nil {
		return -1, err
	} else if st.Mode&unix.S_IFMT != unix.S_IFREG {
		return -1, unix.ENOENT
	}
	// With O_NONBLOCK, another process's fcntl lease on the file cannot block the call.
	fd, err = unix.Open("/proc/self/fd/"+strconv.Itoa(handle), unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) { // there is no /proc
		return OpenAt(dir, name, unix.O_NONBLOCK|unix.O_NOCTTY)
	}
	return fd, err
}

// unlockSubvolume makes dir writable if it is a read-only btrfs subvolume, which its owner may do. It
// reports whether that worked.
func unlockSubvolume(dir *os.File) bool {
	var none uint64
	return ioctl(int(dir.Fd()), iocSubvolumeSetFlags, &none)
}

// ioctl makes a request with a pointer argument, and reports whether it succeeded.
func ioctl[T any](fd int, request uintptr, argument *T) bool {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(argument))) //nolint:gosec // x/sys wraps neither request
	return errno == 0
}
