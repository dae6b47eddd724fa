//go:build !linux

package snapshot

import "golang.org/x/sys/unix"

// These are portable substitutes for what sys_linux.go describes.

type filesystem struct{}

func filesystemOf(file) (filesystem, error) { return filesystem{}, nil }

// hidesMmapWrites is false, since only Linux's filesystems in memory are known to hide such writes.
func (filesystem) hidesMmapWrites() bool { return false }

// writeBack writes a file's dirty pages to disk, and waits for that.
func (filesystem) writeBack(f file) error { return unix.Fsync(int(f)) }

// startWriteBack does nothing, since only Linux can start a flush without waiting for it.
func (file) startWriteBack() {}

// cloneFrom always reports that the file could not be cloned.
func (file) cloneFrom(file) bool { return false }
