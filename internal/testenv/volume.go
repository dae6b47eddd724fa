package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
)

// Tmpfs returns the top of a new filesystem in memory, which lasts as long as the test.
func Tmpfs(tb testing.TB, size int64) string {
	tb.Helper()
	return mount(tb, "tmpfs", fmt.Sprintf("size=%d", size), "tmpfs")
}

// Btrfs is Tmpfs for btrfs on a loop device, of 16 MiB or more.
func Btrfs(tb testing.TB, size int64) string {
	tb.Helper()
	if size < 256<<20 { // too small to keep data and metadata apart
		return onLoop(tb, "btrfs", size, "--mixed")
	}
	return onLoop(tb, "btrfs", size)
}

// XFS is Tmpfs for XFS with reflinks, on a loop device of about the least size that it takes.
func XFS(tb testing.TB) string {
	tb.Helper()
	return onLoop(tb, "xfs", 320<<20, "-m", "reflink=1")
}

// Overlay is Tmpfs for an overlayfs, with 32 MiB to write in.
func Overlay(tb testing.TB) string {
	tb.Helper()
	layers := Tmpfs(tb, 32<<20)
	for _, name := range []string{"lower", "upper", "work"} {
		Check(tb, os.Mkdir(filepath.Join(layers, name), 0o755))
	}
	return mount(tb, "overlay", fmt.Sprintf("lowerdir=%[1]s/lower,upperdir=%[1]s/upper,workdir=%[1]s/work", layers), "overlay")
}

// onLoop leaves the loop device to mount, which has the kernel detach it at the unmount.
func onLoop(tb testing.TB, kind string, size int64, flags ...string) string {
	tb.Helper()
	mkfs, image := Program(tb, "mkfs."+kind), filepath.Join(tb.TempDir(), "image")
	Check(tb, os.WriteFile(image, nil, 0o600))
	Check(tb, os.Truncate(image, size))
	Run(tb, mkfs, append(flags, "-q", image)...)
	return mount(tb, kind, "loop", image)
}

func mount(tb testing.TB, kind, options, source string) string {
	tb.Helper()
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		Missing(tb, "root on Linux, to mount "+kind)
	}
	dir := tb.TempDir()
	if out, err := exec.Command(Program(tb, "mount"), "-t", kind, "-o", options, source, dir).CombinedOutput(); err != nil {
		Missing(tb, fmt.Sprintf("to mount %s: %v: %s", kind, err, out))
	}
	// Lazily, so that a file that a failed test left open cannot keep the mount for good.
	tb.Cleanup(func() { Run(tb, "umount", "--lazy", dir) })
	return dir
}
