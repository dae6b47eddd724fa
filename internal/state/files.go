package state

import (
	"cmp"
	"crypto/rand"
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
	"dormouse/internal/state/xattr"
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

// List describes the entries of a directory that [Files.Open] has opened, sorted by name. It fails if there are
// more than maxListing.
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

// Write makes or replaces a regular file, durably, and makes the directories above it. The app sees the old file or the new
// one, never a part. A file that is replaced keeps its mode and attributes, and any other kind of file is refused.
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

// tempPrefix begins the name of every temporary file that we create in a state directory.
const tempPrefix = ".dormouse-"

// isTempName reports whether a file name is one that newTempName makes, and so not that of a tenant's own file. It
// goes by the prefix, and by the shape of [rand.Text].
func isTempName(name string) bool {
	const length, alphabet = 26, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
	random, marked := strings.CutPrefix(name, tempPrefix)
	return marked && len(random) >= length && strings.Trim(random, alphabet) == ""
}

// tempFile is a file that is written under a temporary name and then renamed, so that the app never sees a part of it.
type tempFile struct {
	root *os.Root
	name string
	file *os.File
}

// newTempName returns a random temporary path in the same directory as name.
func newTempName(name string) string { return path.Join(path.Dir(name), tempPrefix+rand.Text()) }

// createTemp creates a temporary file that is to become the file name, and calls fill to write it. name has passed
// cleanPath. The new file gets the owner and the extended attributes of the file that it will replace, and its
// mode too if mode is 0. The caller calls discard.
func (f Files) createTemp(name string, mode fs.FileMode, fill func(*os.File) error) (*tempFile, error) {
	like, err := f.makeDir(path.Dir(name))
	if err != nil {
		return nil, err
	}
	if old, err := f.root.Lstat(name); err == nil && old.Mode().IsRegular() {
		like, mode = old, cmp.Or(mode, old.Mode().Perm())
	}
	tmp := &tempFile{root: f.root, name: newTempName(name)}
	tmp.file, err = f.root.OpenFile(tmp.name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	err = fill(tmp.file)
	if err == nil && !like.IsDir() {
		err = tmp.copyXattrs(name)
	}
	if err == nil {
		err = tmp.file.Chmod(cmp.Or(mode, 0o644))
	}
	// A file that replaces one of our own user's is not opened to all, so that a private file stays private.
	if err == nil && (like.IsDir() || os.Geteuid() == 0 || accessOf(like).UID != os.Geteuid()) {
		err = makeUsableByApp(f.root, tmp.name, like)
	}
	if err != nil {
		tmp.discard()
		return nil, err
	}
	return tmp, nil
}

// copyXattrs gives the temporary file the extended attributes of the file at source, except its capabilities,
// which a write in place would have cleared too.
func (tmp *tempFile) copyXattrs(source string) error {
	dir, err := tmp.root.OpenFile(path.Dir(source), os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	set, err := xattr.At(int(dir.Fd()), path.Base(source)).Read()
	if err != nil {
		return ignoreMissing(err)
	}
	_, err = xattr.FD(int(tmp.file.Fd())).Replace(set.Without(xattr.Capability))
	return err
}

// createTempLink is like createTemp, but the temporary file is a hard link to target, which is a regular file.
func (f Files) createTempLink(name, target string) (*tempFile, error) {
	if _, err := f.makeDir(path.Dir(name)); err != nil {
		return nil, err
	}
	tmp := &tempFile{root: f.root, name: newTempName(name)}
	err := f.root.Link(target, tmp.name)
	if err == nil {
		tmp.file, err = f.Open(tmp.name)
	}
	if err != nil {
		tmp.discard()
		return nil, err
	}
	return tmp, nil
}

// renameTo closes the file and gives it its final name.
func (tmp *tempFile) renameTo(name string) error {
	if err := tmp.file.Close(); err != nil {
		return err
	}
	return tmp.root.Rename(tmp.name, name)
}

// discard closes and removes the file, unless it has been renamed.
func (tmp *tempFile) discard() {
	tmp.file.Close()
	_ = tmp.root.Remove(tmp.name) // snapshots skip a temporary file that is left
}
