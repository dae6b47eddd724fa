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

// untouchedRootMode stands for a state directory that is as dormouse made it. That
// is open to all, which an export must not be. No app has a use for this mode.
const untouchedRootMode = 0o1700

// Unpack fills dir, which is empty. A tenant has chosen what the archive holds, so
// nothing is written through a link that leaves dir, and no file gains privileges when
// it is run. It returns how many paths it wrote without those, or without an attribute that only root may set.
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
	// Last, and from the inside out: filling a directory takes write access, changes its time, and passes its default ACL on.
	for _, h := range slices.Backward(u.dirs) {
		if err := u.finishDir(h); err != nil {
			return 0, fmt.Errorf("write %q: %w", h.Name, err)
		}
	}
	_, err = io.Copy(io.Discard, r) // a failure may be told only at the very end
	return u.unprivileged, err
}

type unpacker struct {
	root         *os.Root
	dirs         []tarball.Header
	unprivileged int
}

func (u *unpacker) add(h tarball.Header, content sparse.Content) error {
	switch h.Type {
	case tar.TypeDir:
		u.dirs = append(u.dirs, h)
		if h.Name == "." {
			return nil
		}
		return u.root.Mkdir(h.Name, 0o700) // never one that is there, which may be a symlink
	case tar.TypeLink:
		return u.root.Link(h.Linkname, h.Name)
	case tar.TypeSymlink:
		if err := u.root.Symlink(h.Linkname, h.Name); err != nil {
			return err
		}
		return u.apply(h, nil)
	case tar.TypeReg:
		return u.addFile(h, content)
	default:
		return errors.New("it is no file, directory or link, so no export has made this archive")
	}
}

func (u *unpacker) addFile(h tarball.Header, content sparse.Content) error {
	file, err := u.root.OpenFile(h.Name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := content.Fill(file, nil); err != nil {
		return err
	}
	h.Xattrs = h.Xattrs.Without(privilegesNote) // a tenant must not write its own
	if err := u.apply(h.WithoutPrivileges(), file); err != nil {
		return err
	}
	if h.Privileged() {
		u.unprivileged++
		note, err := noteOfPrivileges(h)
		if err != nil {
			return err
		}
		_, _ = xattr.FD(int(file.Fd())).Add(note) // the count has told the user to take a tar file instead
	}
	return file.Close()
}

func (u *unpacker) finishDir(h tarball.Header) error {
	dir, err := u.root.OpenFile(h.Name, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	return u.apply(h, dir)
}

func (u *unpacker) apply(h tarball.Header, file *os.File) error {
	if os.Geteuid() != 0 {
		h.UID = tarball.Unchanged
	}
	skipped, err := h.Apply(u.root, h.Name, file, true)
	if skipped > 0 {
		u.unprivileged++
	}
	return err
}
