//go:build !linux

package xattr

import "golang.org/x/sys/unix"

// These are plain stand-ins for what sys_linux.go describes.

const errNoAttribute = unix.ENOATTR

func pathOfDescriptor(int) (path string, ok bool) { return "", false }

func (File) knownToHaveNone() bool { return false }
