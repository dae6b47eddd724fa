package xattr

import (
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const errNoAttribute = unix.ENODATA

var hasProc = sync.OnceValue(func() bool { return unix.Access("/proc/self/fd", unix.F_OK) == nil })

// pathOfDescriptor returns a path that leads to an open directory, wherever that has been moved. ok is
// false if there is no /proc.
func pathOfDescriptor(fd int) (path string, ok bool) {
	return "/proc/self/fd/" + strconv.Itoa(fd), hasProc()
}

// knownToHaveNone reports whether a single call of listxattrat shows that the file has no attributes. That
// is much quicker than a path through /proc. Before Linux 6.13 it always reports false.
func (f File) knownToHaveNone() bool {
	name, err := unix.BytePtrFromString(f.name)
	if err != nil || f.name == "" {
		return false
	}
	size, _, errno := unix.Syscall6(unix.SYS_LISTXATTRAT, uintptr(f.fd), uintptr(unsafe.Pointer(name)), unix.AT_SYMLINK_NOFOLLOW, 0, 0, 0) //nolint:gosec // x/sys has no wrapper for this call
	return errno == 0 && size == 0
}
