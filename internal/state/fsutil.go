package state

import (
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

// mayExist reports whether a path exists, and also reports true if that cannot be told, so that nothing is
// restored over what may be there.
func mayExist(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// dirNames returns the names of a directory's entries. A directory that is missing has none.
func dirNames(dir string) ([]string, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, ignoreMissing(err)
	}
	defer f.Close()
	return f.Readdirnames(0)
}

// subdirectories returns the names of the directories in dir, which may be missing. It skips other files, such as
// those that people and their tools leave there.
func subdirectories(dir string) (found []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() {
			found = append(found, entry.Name())
		}
	}
	return found, ignoreMissing(err)
}

// forceRename is [os.Rename], but also moves a read-only directory, which it makes writable for the move.
// Otherwise only root could change its ".." entry.
func forceRename(from, to string) error {
	err := os.Rename(from, to)
	if !errors.Is(err, fs.ErrPermission) {
		return err
	}
	info, statErr := os.Lstat(from)
	if statErr != nil || !info.IsDir() || os.Chmod(from, info.Mode()|0o200) != nil {
		return err
	}
	if err := os.Rename(from, to); err != nil {
		return errors.Join(err, os.Chmod(from, info.Mode()))
	}
	return os.Chmod(to, info.Mode())
}

// moveChildren renames every entry of fromDir into toDir, and syncs toDir. If a name is taken there, it first
// calls onConflict, which frees the path or fails. This is safe from the tenant's symlinks: a rename follows none,
// and both directories are ours.
func moveChildren(fromDir, toDir string, onConflict func(path string) error) error {
	children, err := dirNames(fromDir)
	if err != nil || len(children) == 0 {
		return err
	}
	for _, name := range moveIntoEmpty(fromDir, toDir, children) {
		target := filepath.Join(toDir, name)
		if _, err := os.Lstat(target); err == nil {
			if err := onConflict(target); err != nil {
				return err
			}
		}
		if err := forceRename(filepath.Join(fromDir, name), target); err != nil {
			return err
		}
	}
	return durable.SyncDir(toDir)
}

// moveIntoEmpty is the fast path of moveChildren, which a claim waits for. If toDir is empty, it moves each child
// with one system call and no lookup of a whole path. It returns the children that it has not moved.
func moveIntoEmpty(fromDir, toDir string, children []string) []string {
	source, err := os.Open(fromDir)
	if err != nil {
		return children
	}
	defer source.Close()
	target, err := os.Open(toDir)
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

// moveInto moves path into dir under the same name. It creates dir if need be.
func moveInto(path, dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return forceRename(path, filepath.Join(dir, filepath.Base(path)))
}
