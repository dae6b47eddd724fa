// Package durable writes files and directories so that they survive a power cut.
package durable

import (
	"os"
	"path/filepath"
)

// WriteFile replaces a small file, such that a power cut leaves either the old content or the new.
func WriteFile(path string, data []byte) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if _, err := f.Write(data); err != nil {
		f.Close()
		return err
	}
	if err := SyncAndClose(f); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// SyncDir flushes a directory's entries to disk, which makes the renames and removals in it permanent.
func SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return SyncAndClose(f)
}

// SyncAndClose flushes f to disk and closes it. It closes f even if the flush fails.
func SyncAndClose(f *os.File) error {
	if err := f.Sync(); err != nil {
		f.Close()
		return err
	}
	return f.Close()
}
