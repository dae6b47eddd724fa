package disk

import "golang.org/x/sys/unix"

// Flush makes all that has been written durable.
func Flush(string) error { return unix.Sync() }
