package disk

import (
	"os"

	"golang.org/x/sys/unix"
)

// Flush makes all that has been written to dir's filesystem durable. For many
// files that is far quicker than a sync of each.
func Flush(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(f.Fd())))
}
