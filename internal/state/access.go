package state

import (
	"io/fs"
	"os"
	"syscall"

	"dormouse/internal/state/snapshot"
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

// accessTo returns the zero access unless the app has changed the directory's mode.
func accessTo(dir string) (access, error) {
	info, err := os.Stat(dir)
	if err != nil || info.Mode() == volumeMode {
		return access{}, err
	}
	return accessOf(info), nil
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
	if err := os.Chmod(dir, a.Mode); err != nil {
		return err
	}
	return h.remove(accessFile)
}
