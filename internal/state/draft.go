package state

import (
	"cmp"
	"crypto/rand"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"

	"dormouse/internal/state/disk"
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

// draft writes what is to become the file name, which is clean. Without a mode,
// it takes that of the file it replaces. The caller discards it.
func (f Files) draft(name string, content io.Reader, mode fs.FileMode) (*draft, error) {
	like, err := f.makeDir(path.Dir(name))
	if err != nil {
		return nil, err
	}
	if old, err := f.root.Lstat(name); err == nil && old.Mode().IsRegular() {
		like, mode = old, cmp.Or(mode, old.Mode().Perm())
	}
	d := &draft{root: f.root, name: path.Join(path.Dir(name), draftPrefix+rand.Text())}
	if d.file, err = f.root.OpenFile(d.name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
		return nil, err
	}
	err = disk.Fill(d.file, content)
	// In place of a file of our own user's, a private one stays private.
	if err = cmp.Or(err, d.file.Chmod(cmp.Or(mode, 0o644))); like.IsDir() || os.Geteuid() == 0 || accessOf(like).UID != os.Geteuid() {
		err = cmp.Or(err, handOver(f.root, d.name, like))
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
