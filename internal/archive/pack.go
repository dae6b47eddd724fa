// Package archive turns a directory into a tar stream and back, for the
// commands that import and export a tenant's files.
package archive

import (
	"archive/tar"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"dormouse/internal/state/sparse"
	"dormouse/internal/state/tarball"
	"dormouse/internal/state/xattr"
)

// Size returns the total bytes of the regular files below dir, without their holes.
func Size(dir string) (size int64, err error) {
	err = walk(dir, func(_, _ string, info fs.FileInfo) error {
		if info.Mode().IsRegular() {
			size += min(info.Size(), statOf(info).Blocks*512)
		}
		return nil
	})
	return size, err
}

func statOf(info fs.FileInfo) *syscall.Stat_t { return info.Sys().(*syscall.Stat_t) }

// Pack writes dir and what is below it to w as a tar stream. Symlinks are kept as links, and sockets are left out. It undoes what
// Unpack did: files get their saved privileges back, and dir itself has no entry if its mode is untouchedRootMode.
func Pack(w io.Writer, dir string) error {
	p := packer{archive: tarball.NewWriter(w), firstNames: map[inode]string{}}
	err := walk(dir, func(path, name string, info fs.FileInfo) error {
		if name == "." && tarball.ModeOf(info.Mode()) == untouchedRootMode {
			return nil
		}
		if err := p.add(path, name, info); err != nil {
			return fmt.Errorf("read %s: %w", path, err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return p.archive.Close()
}

// walk calls visit for dir and each path below it except sockets, with the full path and the name relative to dir.
func walk(dir string, visit func(path, name string, info fs.FileInfo) error) error {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return err
	}
	return filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil || info.Mode()&fs.ModeSocket != 0 {
			return err
		}
		name, err := filepath.Rel(dir, path)
		if err != nil {
			return err
		}
		return visit(path, name, info)
	})
}

type inode struct{ device, number uint64 }

type packer struct {
	archive *tarball.Writer
	// firstNames maps each file with several hard links to the first name under which it was written.
	firstNames map[inode]string
}

// add writes the file at path to the archive under name. A file that is in the archive already is written
// as a hard link.
func (p packer) add(path, name string, info fs.FileInfo) error {
	target, _ := os.Readlink(path) // only a symlink has one
	raw, err := tar.FileInfoHeader(info, target)
	if err != nil {
		return err
	}
	h := tarball.Header{
		Type: raw.Typeflag, Name: name, Linkname: target, Mode: tarball.ModeOf(info.Mode()),
		UID: raw.Uid, GID: raw.Gid, ModTime: info.ModTime(),
	}
	if stat := statOf(info); h.Type == tar.TypeReg && stat.Nlink > 1 {
		id := inode{uint64(stat.Dev), stat.Ino} //nolint:unconvert // it is narrower on macOS
		if first, ok := p.firstNames[id]; ok {
			h.Type, h.Linkname = tar.TypeLink, first
			return p.archive.Begin(h, 0, nil)
		}
		p.firstNames[id] = name
	}
	h.Xattrs, err = xattr.Path(path).Read()
	if err != nil {
		return err
	}
	if h.Type != tar.TypeReg {
		return p.archive.Begin(h, 0, nil)
	}
	h, err = withSavedPrivileges(h)
	if err != nil {
		return err
	}
	return p.addFile(path, h)
}

// addFile writes the header h and the content of the regular file at path, preserving its holes.
func (p packer) addFile(path string, h tarball.Header) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	content, err := sparse.OfFile(file)
	if err != nil {
		return err
	}
	if err := p.archive.Begin(h, content.Size, content.Extents); err != nil {
		return err
	}
	_, err = content.Each(p.archive.WriteData)
	return err
}
