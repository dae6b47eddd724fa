//go:build !linux

package store

// isCopyOnWrite always reports false: only on Linux are filesystems known to
// fail writes to mapped pages when they are full.
func isCopyOnWrite(string) bool { return false }
