package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// RemoveAll is like [os.RemoveAll], but also deletes read-only directories, which otherwise only root can
// empty, and read-only btrfs subvolumes, which otherwise nobody can.
//
// A subvolume is emptied and then deleted by rmdir. Destroying it in one step needs privileges, and leaves
// its space to a cleaner that may run minutes later.
func RemoveAll(path string) error {
	err := os.RemoveAll(path)
	if !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.EROFS) {
		return err
	}
	if parent, err := os.OpenRoot(filepath.Dir(path)); err == nil {
		makeWritable(parent, filepath.Base(path))
		parent.Close()
	}
	return os.RemoveAll(path)
}

// makeWritable gives mode 0700 to the directory name and all directories below it, and unlocks read-only btrfs
// subvolumes. It ignores errors, since the removal that follows reports what is left.
func makeWritable(parent *os.Root, name string) {
	if info, err := parent.Lstat(name); err != nil || !info.IsDir() {
		return
	}
	err := parent.Chmod(name, 0o700)
	root, openErr := parent.OpenRoot(name)
	if openErr != nil {
		return
	}
	defer root.Close()
	dir, openErr := root.Open(".")
	if openErr != nil {
		return
	}
	if errors.Is(err, syscall.EROFS) && unlockSubvolume(dir) {
		_ = dir.Chmod(0o700)
	}
	children, _ := dir.Readdirnames(0)
	dir.Close()
	for _, child := range children {
		makeWritable(root, child)
	}
}
