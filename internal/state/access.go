package state

import (
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/state/xattr"
)

// volumeMode is what a volume is made with.
const volumeMode = fs.ModeDir | 0o777

// access is who may use a state directory. The directory itself never moves, so
// this travels beside its files: PostgreSQL, for one, refuses a directory that
// is not as private as it left it.
type access = snapshot.Access

func accessOf(info fs.FileInfo) access {
	a := access{Mode: info.Mode()}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		a.UID, a.GID = int(stat.Uid), int(stat.Gid)
	}
	return a
}

// accessTo returns the zero access unless the app has changed the directory's mode or extended attributes.
func accessTo(dir string) (access, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return access{}, err
	}
	a := accessOf(info)
	a.Xattrs, err = xattr.Path(dir).Read()
	if err != nil {
		return access{}, fmt.Errorf("%s: %w", dir, err)
	}
	if a.Mode == volumeMode && a.Xattrs == "" {
		return access{}, nil
	}
	return a, nil
}

func (h home) access() (access, error) { return readJSON[access](h.path(accessFile)) }

func (h home) setAccess(a access) error {
	if !a.Mode.IsDir() {
		return h.remove(accessFile)
	}
	return writeJSON(h.path(accessFile), a)
}

// grantAccess applies the home's record to dir, and removes it.
func (h home) grantAccess(dir string) error {
	a, err := h.access()
	if err != nil || !a.Mode.IsDir() {
		return err
	}
	if os.Geteuid() == 0 {
		if err := os.Chown(dir, a.UID, a.GID); err != nil {
			return err
		}
	}
	if _, err := xattr.Path(dir).Replace(a.Xattrs); err != nil {
		return fmt.Errorf("%s: %w", dir, err)
	}
	if err := os.Chmod(dir, a.Mode); err != nil {
		return err
	}
	return h.remove(accessFile)
}
