package state

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"dormouse/internal/store"
)

// volumeMode is what a volume is made with.
const volumeMode = fs.ModeDir | 0o777

// access is who may use a state directory. The directory itself never moves, so
// this travels beside its files: PostgreSQL, for one, refuses a directory that
// is not as private as it left it.
type access struct {
	Mode fs.FileMode `json:"mode"`
	UID  int         `json:"uid"`
	GID  int         `json:"gid"`
}

func accessOf(info fs.FileInfo) access {
	a := access{Mode: info.Mode()}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		a.UID, a.GID = int(stat.Uid), int(stat.Gid)
	}
	return a
}

func (l Local) accessFile(key store.Key) string { return filepath.Join(l.home(key), "access.json") }

// saveAccess writes a record if the app has changed the directory's mode.
func saveAccess(dir, record string) error {
	info, err := os.Stat(dir)
	if err != nil || info.Mode() == volumeMode {
		return ignoreMissing(err)
	}
	data, err := json.Marshal(accessOf(info))
	if err != nil {
		return err
	}
	return WriteDurably(record, data)
}

// restoreAccess applies the record, if there is a sound one, and removes it.
func restoreAccess(dir, record string) error {
	data, err := os.ReadFile(record)
	if err != nil {
		return ignoreMissing(err)
	}
	if a := (access{}); json.Unmarshal(data, &a) == nil && a.Mode.IsDir() {
		if os.Geteuid() == 0 {
			if err := os.Chown(dir, a.UID, a.GID); err != nil {
				return err
			}
		}
		if err := os.Chmod(dir, a.Mode); err != nil {
			return err
		}
	}
	return os.Remove(record)
}
