// Package shortage recognises errors that mean only that this process or its machine has run
// out of a resource for now. Such an error says nothing about what was asked for.
package shortage

import (
	"errors"
	"slices"
	"syscall"
)

// Is reports whether err is caused by a lack of file descriptors, memory or processes.
func Is(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && slices.Contains([]syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS, syscall.EAGAIN}, errno)
}
