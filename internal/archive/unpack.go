package archive

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"dormouse/internal/state/sparse"
	"dormouse/internal/state/tarball"
	"dormouse/internal/state/xattr"
)

// untouchedRootMode marks an unpacked directory whose archive had no entry for it, because the state
// directory was still as dormouse made it. That is accessible to everybody, which an export must not be.
// No app has a use for this mode.
const untouchedRootMode = 0o1700

// Unpack extracts a tar stream into dir, which is empty, and gets untouchedRootMode unless the stream has an entry for it. A tenant
// has chosen what the archive contains, so nothing is written through a link that leaves dir, and no file gains privileges when it
// is run. It returns how many paths it wrote without such privileges, or without an attribute that only root may set.
func Unpack(r io.Reader, dir string) (unprivileged int, err error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return 0, err
	}
	defer root.Close()
	_ = root.Chmod(".", tarball.Header{Mode: untouchedRootMode}.FileMode()) // the directory may be another user's
	u := &unpacker{root: root}
	archive := tarball.NewReader(r)
	for {
		h, content, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return 0, err
		}
		h.Name = path.Clean(h.Name)
		if err := u.add(h, content); err != nil {
			return 0, fmt.Errorf("write %q: %w", h.Name, err)
		}
	}
	// Directories get their attributes last, the innermost first, since filling a directory needs write
	// access, changes its mtime, and passes its default ACL on.
	for _, h := range slices.Backward(u.dirs) {
		if err := u.finishDir(h); err != nil {
			return 0, fmt.Errorf("write %q: %w", h.Name, err)
		}
	}
	_, err = io.Copy(io.Discard, r) // the stream may report a failure only at its very end
	return u.unprivileged, err
}

type unpacker struct {
	root         *os.Root
	dirs         []tarball.Header
	unprivileged int
}

// add creates the directory, link or file that h describes. A directory gets its attributes later, from finishDir.
func (u *unpacker) add(h tarball.Header, content sparse.Content) error {
	switch h.Type {
	case tar.TypeDir:
		u.dirs = append(u.dirs, h)
		if h.Name == "." {
			return nil
		}
		return u.root.Mkdir(h.Name, 0o700) // an existing path is an error, since it may be a symlink
	case tar.TypeLink:
		return u.root.Link(h.Linkname, h.Name)
	case tar.TypeSymlink:
		if err := u.root.Symlink(h.Linkname, h.Name); err != nil {
			return err
		}
		return u.applyAttributes(h, nil)
	case tar.TypeReg:
		return u.addFile(h, content)
	default:
		return errors.New("it is no file, directory or link, so no export has made this archive")
	}
}

// addFile creates a regular file with its content and attributes, but without privileges. It saves any
// that h has in privilegesAttr, and counts the file as unprivileged.
func (u *unpacker) addFile(h tarball.Header, content sparse.Content) error {
	file, err := u.root.OpenFile(h.Name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := content.Fill(file, nil); err != nil {
		return err
	}
	h.Xattrs = h.Xattrs.Without(privilegesAttr) // a tenant must not supply this attribute
	if err := u.applyAttributes(h.WithoutPrivileges(), file); err != nil {
		return err
	}
	if h.Privileged() {
		u.unprivileged++
		saved, err := encodePrivileges(h)
		if err != nil {
			return err
		}
		_, _ = xattr.FD(int(file.Fd())).Add(saved) // if this fails, the count still tells the user to take a tar file instead
	}
	return file.Close()
}

// finishDir applies a directory's attributes, once all that is in it has been written.
func (u *unpacker) finishDir(h tarball.Header) error {
	dir, err := u.root.OpenFile(h.Name, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	return u.applyAttributes(h, dir)
}

// applyAttributes gives a path the mode, mtime and exactly the extended attributes in h, and its owner if the process is root. file
// is the path opened, or nil for a symlink. It counts the path as unprivileged if an attribute had to be skipped.
func (u *unpacker) applyAttributes(h tarball.Header, file *os.File) error {
	if os.Geteuid() != 0 {
		h.UID = tarball.Unchanged
	}
	skipped, err := h.Apply(u.root, h.Name, file, true)
	if skipped > 0 {
		u.unprivileged++
	}
	return err
}
