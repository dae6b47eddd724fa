package state

import (
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/state/xattr"
)

// volumeMode is the mode that a volume is created with.
const volumeMode = fs.ModeDir | 0o777

// access is the owner, the mode and the extended attributes of a state directory. The directory itself never moves, so
// these are stored beside its files: PostgreSQL, for one, refuses a directory that is not as private as it left it.
type access = snapshot.Access

// accessOf returns the mode and the owner in info. It leaves out the extended attributes.
func accessOf(info fs.FileInfo) access {
	a := access{Mode: info.Mode()}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		a.UID, a.GID = int(stat.Uid), int(stat.Gid)
	}
	return a
}

// readChangedAccess returns the access of a volume's directory if the app has changed its mode or its extended
// attributes, and otherwise the zero access.
func readChangedAccess(dir string) (access, error) {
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

// access reads the stored access of the state directory, which is zero if none is stored.
func (d cacheDir) access() (access, error) { return readJSON[access](d.path(accessFile)) }

// setAccess stores the state directory's access. The zero access removes what is stored.
func (d cacheDir) setAccess(a access) error {
	if !a.Mode.IsDir() {
		return d.remove(accessFile)
	}
	return writeJSON(d.path(accessFile), a)
}

// applyAccess gives dir the stored mode and extended attributes, and the stored owner if we are root, and then
// removes the access file. It does nothing if none is stored.
func (d cacheDir) applyAccess(dir string) error {
	a, err := d.access()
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
	return d.remove(accessFile)
}
