package state

import (
	"cmp"
	"crypto/rand"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"

	"dormouse/internal/state/xattr"
)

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
