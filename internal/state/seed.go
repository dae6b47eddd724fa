package state

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// seed fills dir from source, if there is one and dir is empty, with files that
// belong to the owner of volume. dir gets all of them or none.
func seed(dir, source, volume string) error {
	if present, err := names(dir); err != nil || source == "" || len(present) > 0 {
		return err
	}
	owner, err := os.Stat(volume)
	if err != nil {
		return err
	}
	temporary := dir + ".new"
	defer os.RemoveAll(temporary)
	if err := cmp.Or(os.RemoveAll(temporary), os.CopyFS(temporary, os.DirFS(source))); err != nil {
		return err
	}
	root, err := os.OpenRoot(temporary)
	if err != nil {
		return err
	}
	defer root.Close()
	err = fs.WalkDir(root.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		// CopyFS opens every file to all, which ssh, for one, refuses in a key.
		if info, err := os.Lstat(filepath.Join(source, name)); err == nil && info.Mode().IsRegular() {
			if err := root.Chmod(name, info.Mode().Perm()); err != nil {
				return err
			}
		}
		return handOver(root, name, owner)
	})
	if err := cmp.Or(err, ignoreMissing(os.Remove(dir))); err != nil {
		return err
	}
	return os.Rename(temporary, dir)
}

// handOver lets the app use a file that we made. Root gives it to the owner of
// another; anyone else can only open it to all.
func handOver(root *os.Root, name string, like fs.FileInfo) error {
	if owner, ok := like.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
		return root.Lchown(name, int(owner.Uid), int(owner.Gid))
	}
	info, err := root.Lstat(name)
	if err != nil || info.Mode()&fs.ModeSymlink != 0 {
		return err
	}
	return root.Chmod(name, info.Mode().Perm()>>6*0o111)
}
