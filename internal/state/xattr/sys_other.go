//go:build !linux

package xattr

import "golang.org/x/sys/unix"

// These are portable substitutes for what sys_linux.go describes.

const errNoAttribute = unix.ENOATTR

// pathOfDescriptor always fails, since only Linux has /proc/self/fd.
func pathOfDescriptor(int) (path string, ok bool) { return "", false }

// knownToHaveNone is always false, since only Linux has a quick way to tell that a file has no attributes.
func (File) knownToHaveNone() bool { return false }
