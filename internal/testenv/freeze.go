package testenv

import (
	"sync"
	"testing"
)

// Freeze makes every write to the filesystem at mount block in the kernel, as on
// a network mount that hangs. It lasts until thaw is called, or the test ends.
func Freeze(tb testing.TB, mount string) (thaw func()) {
	tb.Helper()
	fsfreeze := Program(tb, "fsfreeze")
	Run(tb, fsfreeze, "--freeze", mount)
	thaw = sync.OnceFunc(func() { Run(tb, fsfreeze, "--unfreeze", mount) })
	tb.Cleanup(thaw)
	return thaw
}
