// Package shortage recognises errors that say nothing about what was asked for,
// only that this process or its machine is out of something for now.
package shortage

import (
	"errors"
	"slices"
	"syscall"
)

// Is reports whether err is a lack of descriptors, memory or processes.
func Is(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && slices.Contains([]syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS, syscall.EAGAIN}, errno)
}
