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

const draftPrefix = ".dormouse-"

// isDraft tells a draft from a tenant's own file, by the shape of [rand.Text].
func isDraft(name string) bool {
	const length, alphabet = 26, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
	random, marked := strings.CutPrefix(name, draftPrefix)
	return marked && len(random) >= length && strings.Trim(random, alphabet) == ""
}

// draft is a file that has been written beside its place, so that the app never sees a part of it.
type draft struct {
	root *os.Root
	name string
	file *os.File
}

func draftName(beside string) string { return path.Join(path.Dir(beside), draftPrefix+rand.Text()) }

// draft has fill write what is to become the file name, which is clean. It takes the owner and
// the extended attributes of the file it replaces, and without a mode its mode too. The caller discards it.
func (f Files) draft(name string, mode fs.FileMode, fill func(*os.File) error) (*draft, error) {
	like, err := f.makeDir(path.Dir(name))
	if err != nil {
		return nil, err
	}
	if old, err := f.root.Lstat(name); err == nil && old.Mode().IsRegular() {
		like, mode = old, cmp.Or(mode, old.Mode().Perm())
	}
	d := &draft{root: f.root, name: draftName(name)}
	d.file, err = f.root.OpenFile(d.name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	err = fill(d.file)
	if err == nil && !like.IsDir() {
		err = d.copyXattrs(name)
	}
	if err == nil {
		err = d.file.Chmod(cmp.Or(mode, 0o644))
	}
	// In place of a file of our own user's, a private one stays private.
	if err == nil && (like.IsDir() || os.Geteuid() == 0 || accessOf(like).UID != os.Geteuid()) {
		err = handOver(f.root, d.name, like)
	}
	if err != nil {
		d.discard()
		return nil, err
	}
	return d, nil
}

// copyXattrs gives the draft what a write in place would have left: all but the capabilities.
func (d *draft) copyXattrs(from string) error {
	dir, err := d.root.OpenFile(path.Dir(from), os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	set, err := xattr.At(int(dir.Fd()), path.Base(from)).Read()
	if err != nil {
		return ignoreMissing(err)
	}
	_, err = xattr.FD(int(d.file.Fd())).Replace(set.Without(xattr.Capability))
	return err
}

// draftLink is like draft, for a further name of the regular file first.
func (f Files) draftLink(name, first string) (*draft, error) {
	if _, err := f.makeDir(path.Dir(name)); err != nil {
		return nil, err
	}
	d := &draft{root: f.root, name: draftName(name)}
	err := f.root.Link(first, d.name)
	if err == nil {
		d.file, err = f.Open(d.name)
	}
	if err != nil {
		d.discard()
		return nil, err
	}
	return d, nil
}

func (d *draft) place(name string) error {
	if err := d.file.Close(); err != nil {
		return err
	}
	return d.root.Rename(d.name, name)
}

// discard removes the draft, unless it has been placed.
func (d *draft) discard() {
	d.file.Close()
	_ = d.root.Remove(d.name) // snapshots pass over one that is left
}
