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
)

// Size returns the bytes of the files below dir.
func Size(dir string) (size int64, err error) {
	err = walk(dir, func(_, _ string, info fs.FileInfo) error {
		if info.Mode().IsRegular() {
			size += info.Size()
		}
		return nil
	})
	return size, err
}

// Pack writes what is below dir. Symlinks are kept as links, and sockets left out.
func Pack(w io.Writer, dir string) error {
	archive := tar.NewWriter(w)
	err := walk(dir, func(path, name string, info fs.FileInfo) error {
		if err := packOne(archive, path, name, info); err != nil {
			return fmt.Errorf("read %s: %w", path, err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return archive.Close()
}

func walk(dir string, visit func(path, name string, info fs.FileInfo) error) error {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return err
	}
	return filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == dir || info.Mode()&fs.ModeSocket != 0 {
			return err
		}
		name, err := filepath.Rel(dir, path)
		if err != nil {
			return err
		}
		return visit(path, name, info)
	})
}

func packOne(archive *tar.Writer, path, name string, info fs.FileInfo) error {
	target, _ := os.Readlink(path) // only a symlink has one
	h, err := tar.FileInfoHeader(info, target)
	if err != nil {
		return err
	}
	h.Name, h.Format = name, tar.FormatPAX // which keeps the fraction of a second
	if err := archive.WriteHeader(h); err != nil || h.Typeflag != tar.TypeReg {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = io.CopyN(archive, file, h.Size)
	return err
}
