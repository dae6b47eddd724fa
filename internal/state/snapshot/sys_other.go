//go:build !linux

package snapshot

import "golang.org/x/sys/unix"

// These are portable substitutes for what sys_linux.go describes.

type filesystem struct{}

func filesystemOf(file) (filesystem, error) { return filesystem{}, nil }

func (filesystem) traceless() bool { return false }

func (filesystem) writeBack(f file) error { return unix.Fsync(int(f)) }

func (file) startWriteBack() {}

func (file) cloneFrom(file) bool { return false }

func (f file) openRegular(name string) (file, error) {
	return f.open(name, unix.O_NONBLOCK|unix.O_NOCTTY)
}
