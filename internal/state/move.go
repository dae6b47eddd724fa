package state

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"dormouse/internal/durable"

	"golang.org/x/sys/unix"
)

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// names lists a directory. One that is missing is empty.
func names(dir string) ([]string, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, ignoreMissing(err)
	}
	defer f.Close()
	return f.Readdirnames(0)
}

// subdirectories passes over the files that people and their tools leave about.
func subdirectories(dir string) (found []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() {
			found = append(found, entry.Name())
		}
	}
	return found, ignoreMissing(err)
}

// rename also moves a read-only directory, whose ".." only root may change as it is.
func rename(from, to string) error {
	err := os.Rename(from, to)
	if !errors.Is(err, fs.ErrPermission) {
		return err
	}
	info, statErr := os.Lstat(from)
	if statErr != nil || !info.IsDir() || os.Chmod(from, info.Mode()|0o200) != nil {
		return err
	}
	if err := os.Rename(from, to); err != nil {
		return cmp.Or(err, os.Chmod(from, info.Mode()))
	}
	return os.Chmod(to, info.Mode())
}

// moveChildren renames all that is in from into to, and has makeWay deal with
// what is in the way. A rename follows no symlink, and both directories are ours.
func moveChildren(from, to string, makeWay func(path string) error) error {
	children, err := names(from)
	if err != nil || len(children) == 0 {
		return err
	}
	for _, name := range moveIntoEmpty(from, to, children) {
		target := filepath.Join(to, name)
		if _, err := os.Lstat(target); err == nil {
			if err := makeWay(target); err != nil {
				return err
			}
		}
		if err := rename(filepath.Join(from, name), target); err != nil {
			return err
		}
	}
	return durable.SyncDir(to)
}

// moveIntoEmpty is moveChildren's short way, which a claim waits for: with nothing
// in the way, a child takes one call and no walk of a path. It returns those that are left.
func moveIntoEmpty(from, to string, children []string) []string {
	source, err := os.Open(from)
	if err != nil {
		return children
	}
	defer source.Close()
	target, err := os.Open(to)
	if err != nil {
		return children
	}
	defer target.Close()
	if _, err := target.Readdirnames(1); !errors.Is(err, io.EOF) {
		return children
	}
	return slices.DeleteFunc(children, func(name string) bool {
		return unix.Renameat(int(source.Fd()), name, int(target.Fd()), name) == nil
	})
}

func moveInto(path, dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return rename(path, filepath.Join(dir, filepath.Base(path)))
}
