package state

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"dormouse/config"
	"dormouse/internal/durable"
	"dormouse/internal/state/sparse"
)

const (
	// maxListing is the most entries that a directory may have to be listed.
	maxListing = 100_000
	// maxPath and maxName are Linux's limits, in bytes.
	maxPath, maxName = 4095, 255
	// maxDepth is a snapshot's limit on the names in a path. One deeper file would fail every later snapshot.
	maxDepth = 256
)

// ErrBadPath means that a path leaves the state directory, or leads to another kind of file than the operation needs.
var ErrBadPath = errors.New("bad path")

// Files is the state directory of a container that may be running. The tenant may change it at any moment, so
// every access goes through [os.Root].
type Files struct {
	root *os.Root
}

// OpenFiles opens a container's state directory. The caller closes it.
func (l Local) OpenFiles(id string) (Files, error) {
	root, err := os.OpenRoot(l.VolumeDir(id, config.StateVolume))
	return Files{root}, err
}

// Close closes the directory.
func (f Files) Close() error { return f.root.Close() }

// cleanPath returns a path in its shortest form, relative to the state directory. It refuses a path that is too
// long, leaves that directory, or passes through a symlink.
func (f Files) cleanPath(name string) (string, error) {
	parts := strings.Split(name, "/")
	if len(name) > maxPath || slices.ContainsFunc(parts, func(part string) bool { return len(part) > maxName }) {
		return "", fmt.Errorf("%w: a path may have %d bytes, and a name in it %d", ErrBadPath, maxPath, maxName)
	}
	if slices.Contains(parts, "..") || strings.ContainsRune(name, 0) {
		return "", fmt.Errorf("%w: %q leaves the state directory", ErrBadPath, name)
	}
	name = path.Join(".", name)
	if parts = strings.Split(name, "/"); len(parts) > maxDepth {
		return "", fmt.Errorf("%w: a path may have %d names", ErrBadPath, maxDepth)
	}
	dir := f.root // each name is looked up in the one before, since a lookup from the top would open them all again
	for i, part := range parts[:len(parts)-1] {
		info, err := dir.Lstat(part)
		if err == nil && !info.IsDir() {
			return "", fmt.Errorf("%w: %q is not a directory, and symlinks are not followed", ErrBadPath, path.Join(parts[:i+1]...))
		}
		// With the dot, this fails if a FIFO has taken the directory's place. Opening that would block.
		if dir, err = dir.OpenRoot(part + "/."); err != nil {
			break // the operation meets the same error, or creates the directory
		}
		defer dir.Close()
	}
	return name, nil
}

// Stat describes a path. A symlink is described, not followed.
func (f Files) Stat(name string) (fs.FileInfo, error) {
	name, err := f.cleanPath(name)
	if err != nil {
		return nil, err
	}
	return f.root.Lstat(name)
}

// Open opens a regular file or a directory for reading. It refuses any other kind of file, and follows no symlink.
func (f Files) Open(name string) (*os.File, error) {
	info, err := f.Stat(name)
	if err != nil {
		return nil, err
	}
	refusal := fmt.Errorf("%w: %q is neither a file nor a directory, and symlinks are not followed", ErrBadPath, name)
	if !info.Mode().IsRegular() && !info.IsDir() {
		return nil, refusal
	}
	// The path may have become a FIFO, which must not block us, or a
	// terminal, which must not become our controlling one.
	file, err := f.root.OpenFile(path.Join(".", name), os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}
	if now, err := file.Stat(); err != nil || now.Mode().Type() != info.Mode().Type() {
		file.Close()
		return nil, refusal
	}
	return file, nil
}

// List describes the entries of a directory that [Files.Open] has opened, sorted by name.
func List(dir *os.File) ([]fs.FileInfo, error) {
	entries, err := dir.Readdir(maxListing + 1)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if len(entries) > maxListing {
		return nil, fmt.Errorf("%w: the directory has more than %d entries; list it by exec", ErrBadPath, maxListing)
	}
	slices.SortFunc(entries, func(a, b fs.FileInfo) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, nil
}

// Write makes or replaces a regular file, and the directories above it. The app
// sees the old file or the new one, never a part.
func (f Files) Write(name string, content io.Reader) (fs.FileInfo, error) {
	if strings.HasSuffix(name, "/") {
		return nil, fmt.Errorf("%w: %q names a directory", ErrBadPath, name)
	}
	name, err := f.cleanPath(name)
	if err != nil {
		return nil, err
	}
	if old, err := f.root.Lstat(name); err == nil && !old.Mode().IsRegular() {
		return nil, fmt.Errorf("%w: %q exists, and is not a regular file", ErrBadPath, name)
	}
	tmp, err := f.createTemp(name, 0, func(file *os.File) error {
		_, err := sparse.Stream(content).Fill(file, nil)
		return err
	})
	if err != nil {
		return nil, err
	}
	defer tmp.discard()
	if err := tmp.file.Sync(); err != nil {
		return nil, err
	}
	if err := tmp.renameTo(name); err != nil {
		return nil, err
	}
	dir, err := f.root.OpenFile(path.Dir(name), os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	if err := durable.SyncAndClose(dir); err != nil {
		return nil, err
	}
	return f.root.Lstat(name)
}

// makeDir creates a directory and its parents where they are missing, usable by the owner of the nearest one that
// existed. It describes that existing directory, whose owner new files in it should get.
func (f Files) makeDir(name string) (fs.FileInfo, error) {
	if info, err := f.root.Lstat(name); !errors.Is(err, fs.ErrNotExist) || name == "." {
		return info, err
	}
	parent, err := f.makeDir(path.Dir(name))
	if err != nil {
		return nil, err
	}
	if err := f.root.Mkdir(name, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return parent, makeUsableByApp(f.root, name, parent)
}
