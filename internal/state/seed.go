package state

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// seedIfEmpty copies the directory source to dir, unless source is "" or dir has files. The copies belong to the
// owner of the directory volume. dir gets all of them or none.
func seedIfEmpty(dir, source, volume string) error {
	if present, err := dirNames(dir); err != nil || source == "" || len(present) > 0 {
		return err
	}
	owner, err := os.Stat(volume)
	if err != nil {
		return err
	}
	temporary := dir + ".new"
	defer os.RemoveAll(temporary)
	if err := os.RemoveAll(temporary); err != nil {
		return err
	}
	if err := os.CopyFS(temporary, os.DirFS(source)); err != nil {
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
		// CopyFS makes every file readable by all, and ssh, for one, refuses such a key.
		if info, err := os.Lstat(filepath.Join(source, name)); err == nil && info.Mode().IsRegular() {
			if err := root.Chmod(name, info.Mode().Perm()); err != nil {
				return err
			}
		}
		return makeUsableByApp(root, name, owner)
	})
	if err := errors.Join(err, ignoreMissing(os.Remove(dir))); err != nil {
		return err
	}
	return os.Rename(temporary, dir)
}

// makeUsableByApp lets the app use a file that we have created. If we are root, it gives the file to the owner of
// the file that like describes. Otherwise it can only give all users the permissions of the file's owner.
func makeUsableByApp(root *os.Root, name string, like fs.FileInfo) error {
	if owner, ok := like.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
		return root.Lchown(name, int(owner.Uid), int(owner.Gid))
	}
	info, err := root.Lstat(name)
	if err != nil || info.Mode()&fs.ModeSymlink != 0 {
		return err
	}
	return root.Chmod(name, info.Mode().Perm()>>6*0o111)
}
