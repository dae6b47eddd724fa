//go:build !linux

package store

// overwritingNeedsRoom is known to hold only for some of Linux's filesystems.
func overwritingNeedsRoom(string) bool { return false }
