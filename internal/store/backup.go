package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	backupDir = "backups"
	// BackupsKept is how many there are at most.
	BackupsKept = 24
	// stamp sorts as time does.
	stamp = "20060102T150405.000Z"
	// backupName is a layout of time. Files by other names are the operator's.
	backupName = "dormouse-" + stamp + ".db"
	unfinished = ".new"
)

// ErrNoBackups is a backup that was asked of PostgreSQL.
var ErrNoBackups = errors.New("dormouse does not back PostgreSQL up; use pg_dump, or your provider's backups")

// Backup writes a copy of the database, drops the oldest past the limit, and returns the copy's path.
func (s *Store) Backup(ctx context.Context) (string, error) {
	if s.Shared() {
		return "", ErrNoBackups
	}
	dir := filepath.Join(s.dir, backupDir)
	path := filepath.Join(dir, time.Now().UTC().Format(backupName))
	temporary := filepath.Join(dir, rand.Text()+unfinished)
	defer os.Remove(temporary)

	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		_, err = s.db.ExecContext(ctx, `VACUUM INTO $1`, temporary)
	}
	if err == nil {
		err = publish(temporary, path)
	}
	if err != nil {
		return "", fmt.Errorf("back the database up: %w", err)
	}
	// The new one stays even if the clock was set back, and it sorts last.
	for i, old := range slices.DeleteFunc(backups(s.dir), func(other string) bool { return other == path }) {
		if i+1 >= BackupsKept {
			_ = os.Remove(old) // the next backup tries again
		}
	}
	return path, nil
}

// LastBackup returns when the newest backup was made, or the zero time.
func (s *Store) LastBackup() time.Time {
	for _, path := range backups(s.dir) {
		// One from the future would put off the next until then.
		if info, err := os.Stat(path); err == nil && time.Until(info.ModTime()) < time.Minute {
			return info.ModTime()
		}
	}
	return time.Time{}
}

// publish gives a file its name once all of it is on disk.
func publish(temporary, path string) error {
	f, err := os.Open(temporary)
	if err != nil {
		return err
	}
	if err := errors.Join(f.Chmod(0o600), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(temporary, path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// removeUnfinishedBackups clears what a crash left of them.
func removeUnfinishedBackups(dataDir string) {
	entries, _ := os.ReadDir(filepath.Join(dataDir, backupDir)) // there may be none yet
	for _, entry := range entries {
		if strings.HasSuffix(strings.TrimSuffix(entry.Name(), "-journal"), unfinished) {
			_ = os.Remove(filepath.Join(dataDir, backupDir, entry.Name())) // it only takes room
		}
	}
}

// IsBackup reports whether Backup gives such a name.
func IsBackup(name string) bool {
	_, err := time.Parse(backupName, name)
	return err == nil
}

// backups lists them, newest first.
func backups(dataDir string) (paths []string) {
	entries, _ := os.ReadDir(filepath.Join(dataDir, backupDir)) // there may be none yet
	for _, entry := range slices.Backward(entries) {
		if IsBackup(entry.Name()) {
			paths = append(paths, filepath.Join(dataDir, backupDir, entry.Name()))
		}
	}
	return paths
}

// replaceCorrupt sets the database aside, and opens the newest sound backup, or else an empty database.
func replaceCorrupt(ctx context.Context, dir string, cause error, log *slog.Logger) (*sql.DB, error) {
	path := filepath.Join(dir, FileName)
	aside := path + ".corrupt-" + time.Now().UTC().Format(stamp)
	// The log goes first: it must never be replayed over a backup.
	for _, suffix := range []string{"-wal", "-shm", ""} {
		if err := os.Rename(path+suffix, aside+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("set the corrupt database aside: %w", err)
		}
	}
	for _, backup := range backups(dir) {
		db, err := restore(ctx, backup, path)
		if err == nil {
			log.Error("THE DATABASE WAS CORRUPT: set it aside and restored a backup; claims made since then are released, and their files kept",
				"error", cause, "aside", aside, "backup", backup)
			return db, nil
		} else if !errors.Is(err, errCorrupt) {
			return nil, err
		}
		log.Error("a backup is corrupt too", "backup", backup, "error", err)
	}
	log.Error("THE DATABASE WAS CORRUPT: set it aside and, with no sound backup, began a new one; tenants are rebuilt from their files",
		"error", cause, "aside", aside)
	return openChecked(ctx, path)
}

func restore(ctx context.Context, backup, path string) (*sql.DB, error) {
	data, err := os.ReadFile(backup)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errCorrupt, err)
	} else if len(data) == 0 {
		return nil, errEmpty
	}
	defer os.Remove(path + unfinished)
	if err = os.WriteFile(path+unfinished, data, 0o600); err == nil { //nolint:gosec // the data directory is the operator's
		err = publish(path+unfinished, path)
	}
	if err != nil {
		return nil, fmt.Errorf("restore %s: %w", backup, err)
	}
	db, err := openChecked(ctx, path)
	if errors.Is(err, errCorrupt) {
		_ = os.Remove(path) // only a copy; the next one replaces it in any case
	}
	return db, err
}
