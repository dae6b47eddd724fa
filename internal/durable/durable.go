// Package durable writes files and directories so that they survive a power cut.
package durable

import (
	"errors"
	"os"
	"path/filepath"
)

// WriteFile creates or replaces a small file, with mode 0600, such that a power cut leaves either the old content or the new.
func WriteFile(path string, data []byte) error {
	if err := replace(path, data, SyncAndClose); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// WriteFileUnsynced replaces a small file, such that no reader sees a part of the new content. It
// syncs nothing, so it is only for files whose readers detect the damage that a power cut can leave.
func WriteFileUnsynced(path string, data []byte) error { return replace(path, data, (*os.File).Close) }

// replace writes data to path with ".new" appended, closes that file with closeFile, and renames it to path. After a
// failure it removes the file. Calls for the same path must not overlap.
func replace(path string, data []byte, closeFile func(*os.File) error) (err error) {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			os.Remove(f.Name())
		}
	}()
	if _, err := f.Write(data); err != nil {
		f.Close()
		return err
	}
	if err := closeFile(f); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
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
	return errors.Join(f.Sync(), f.Close())
}
