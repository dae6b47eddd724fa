package testenv

import (
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// SetXattr sets an extended attribute, and follows no symlink.
func SetXattr(tb testing.TB, path, name, value string) {
	tb.Helper()
	if err := unix.Lsetxattr(path, name, []byte(value), 0); err != nil {
		tb.Fatalf("set %s on %s: %v", name, path, err)
	}
}

// SetACL adds entries to a path's ACL, as setfacl -m takes them.
func SetACL(tb testing.TB, path, entries string) {
	tb.Helper()
	Run(tb, Program(tb, "setfacl"), "-m", entries, path)
}

// Xattrs returns the extended attributes of dir and all below it, each under
// its path and its name, such as "a/b user.id". It shares no code with the product.
func Xattrs(tb testing.TB, dir string) map[string]string {
	tb.Helper()
	all, buffer := map[string]string{}, make([]byte, 64<<10)
	Check(tb, filepath.Walk(dir, func(path string, _ fs.FileInfo, err error) error {
		Check(tb, err)
		relative, err := filepath.Rel(dir, path)
		Check(tb, err)
		n, err := unix.Llistxattr(path, buffer)
		Check(tb, err)
		for name := range strings.SplitSeq(string(buffer[:n]), "\x00") {
			if name != "" && name != "security.selinux" {
				n, err := unix.Lgetxattr(path, name, buffer)
				Check(tb, err)
				all[relative+" "+name] = string(buffer[:n])
			}
		}
		return nil
	}))
	return all
}

// Ramfs returns the top of a new filesystem that refuses all extended attributes.
func Ramfs(tb testing.TB) string {
	tb.Helper()
	return mount(tb, "ramfs", "mode=700", "ramfs")
}
