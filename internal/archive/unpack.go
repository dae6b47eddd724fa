package archive

import (
	"archive/tar"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"

	"dormouse/internal/state/disk"
)

// Unpack fills dir, which is empty, and returns how many entries it has made.
// A tenant has chosen the names, so nothing is written through a link that
// leaves dir, and no file is made set-user-id.
func Unpack(r io.Reader, dir string) (entries int, err error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return 0, err
	}
	defer root.Close()
	var dirs []*tar.Header
	for archive := tar.NewReader(r); ; entries++ {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return entries, err
		}
		h.Name = path.Clean(h.Name)
		if err := unpackOne(root, h, archive); err != nil {
			return entries, fmt.Errorf("write %q: %w", h.Name, err)
		}
		if h.Typeflag == tar.TypeDir && h.Name != "." {
			dirs = append(dirs, h)
		}
	}
	// Last, and from the inside out: filling a directory takes write access, and changes its time.
	for _, h := range slices.Backward(dirs) {
		if err := describe(root, h); err != nil {
			return entries, err
		}
	}
	_, err = io.Copy(io.Discard, r) // a failure may be told only at the very end
	return entries, err
}

func unpackOne(root *os.Root, h *tar.Header, content io.Reader) error {
	switch h.Typeflag {
	case tar.TypeDir:
		if h.Name == "." {
			return nil
		}
		return root.Mkdir(h.Name, 0o700) // never one that is there, which may be a symlink
	case tar.TypeLink:
		return root.Link(h.Linkname, h.Name)
	case tar.TypeSymlink:
		if err := root.Symlink(h.Linkname, h.Name); err != nil {
			return err
		}
		return giveAway(root, h)
	case tar.TypeReg:
	default:
		return errors.New("it is no file, directory or link, so no export has made this archive")
	}
	file, err := root.OpenFile(h.Name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := cmp.Or(disk.Fill(file, content), file.Close()); err != nil {
		return err
	}
	return describe(root, h)
}

func describe(root *os.Root, h *tar.Header) error {
	return cmp.Or(giveAway(root, h), root.Chmod(h.Name, h.FileInfo().Mode()&(fs.ModePerm|fs.ModeSticky)), root.Chtimes(h.Name, h.ModTime, h.ModTime))
}

func giveAway(root *os.Root, h *tar.Header) error {
	if os.Geteuid() != 0 {
		return nil
	}
	return root.Lchown(h.Name, h.Uid, h.Gid)
}
