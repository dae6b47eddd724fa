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

	"dormouse/internal/durable"
)

const (
	backupDir = "backups"
	// BackupsKept is the largest number of backups that are kept.
	BackupsKept = 24
	// timestampLayout formats times so that their text sorts in time order.
	timestampLayout = "20060102T150405.000Z"
	// backupNameLayout is the time layout of a backup's file name. Files with other names are the operator's.
	backupNameLayout = "dormouse-" + timestampLayout + ".db"
	tempSuffix       = ".new"
)

// ErrNoBackups is what Backup returns for PostgreSQL.
var ErrNoBackups = errors.New("dormouse does not back PostgreSQL up; use pg_dump, or your provider's backups")

// Backup writes a copy of the SQLite database to the backups directory, and returns the copy's path.
// It deletes the oldest backups beyond BackupsKept. For PostgreSQL it fails with ErrNoBackups.
func (s *Store) Backup(ctx context.Context) (string, error) {
	if s.IsPostgres() {
		return "", ErrNoBackups
	}
	path := filepath.Join(s.db.dir, backupDir, time.Now().UTC().Format(backupNameLayout))
	if err := s.db.copyTo(ctx, path); err != nil {
		return "", fmt.Errorf("back the database up: %w", err)
	}
	// The new backup is kept even if it sorts as the oldest, because the clock was set back.
	for i, old := range slices.DeleteFunc(listBackups(s.db.dir), func(other string) bool { return other == path }) {
		if i+1 >= BackupsKept {
			_ = os.Remove(old) // the next backup tries again
		}
	}
	return path, nil
}

// LastBackup returns when the newest backup was made, or the zero time. It ignores backups dated a minute or more ahead.
func (s *Store) LastBackup() time.Time {
	for _, path := range listBackups(s.db.dir) {
		// A backup that is dated in the future would delay the next backup until that date.
		if info, err := os.Stat(path); err == nil && time.Until(info.ModTime()) < time.Minute {
			return info.ModTime()
		}
	}
	return time.Time{}
}

// copyTo writes a copy of the SQLite database to path. The file appears only once all of it is on disk.
func (d *database) copyTo(ctx context.Context, path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	temporary := filepath.Join(dir, rand.Text()+tempSuffix)
	defer os.Remove(temporary)
	if _, err := d.pool.ExecContext(ctx, `VACUUM INTO $1`, temporary); err != nil {
		return err
	}
	f, err := os.Open(temporary)
	if err != nil {
		return err
	}
	if err := errors.Join(f.Chmod(0o600), durable.SyncAndClose(f)); err != nil {
		return err
	}
	if err := os.Rename(temporary, path); err != nil {
		return err
	}
	return durable.SyncDir(dir)
}

// removeUnfinishedBackups deletes the temporary files of backups that a crash interrupted.
func removeUnfinishedBackups(dataDir string) {
	entries, _ := os.ReadDir(filepath.Join(dataDir, backupDir)) // there may be none yet
	for _, entry := range entries {
		if strings.HasSuffix(strings.TrimSuffix(entry.Name(), "-journal"), tempSuffix) {
			_ = os.Remove(filepath.Join(dataDir, backupDir, entry.Name())) // a file that stays only wastes space
		}
	}
}

// IsBackup reports whether name has the form of a backup's file name.
func IsBackup(name string) bool {
	_, err := time.Parse(backupNameLayout, name)
	return err == nil
}

// listBackups returns the paths of the backups in a data directory, newest first.
func listBackups(dataDir string) (paths []string) {
	entries, _ := os.ReadDir(filepath.Join(dataDir, backupDir)) // there may be none yet
	for _, entry := range slices.Backward(entries) {
		if IsBackup(entry.Name()) {
			paths = append(paths, filepath.Join(dataDir, backupDir, entry.Name()))
		}
	}
	return paths
}

// replaceCorrupt renames the corrupt database in dir, and opens a copy of the newest intact
// backup in its place. If no backup is intact, it opens an empty database.
func replaceCorrupt(ctx context.Context, dir string, cause error, log *slog.Logger) (*sql.DB, error) {
	path := filepath.Join(dir, FileName)
	aside := path + ".corrupt-" + time.Now().UTC().Format(timestampLayout)
	// The write-ahead log is moved first, since it must never be replayed over a backup.
	for _, suffix := range []string{"-wal", "-shm", ""} {
		if err := os.Rename(path+suffix, aside+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("set the corrupt database aside: %w", err)
		}
	}
	for _, backup := range listBackups(dir) {
		db, err := restoreBackup(ctx, backup, path)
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

// restoreBackup copies a backup to path and opens the copy. It fails with
// errCorrupt if the backup is unreadable or damaged.
func restoreBackup(ctx context.Context, backup, path string) (*sql.DB, error) {
	data, err := os.ReadFile(backup)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errCorrupt, err)
	} else if len(data) == 0 {
		return nil, errEmpty
	}
	if err := durable.WriteFile(path, data); err != nil {
		return nil, fmt.Errorf("restore %s: %w", backup, err)
	}
	db, err := openChecked(ctx, path)
	if errors.Is(err, errCorrupt) {
		_ = os.Remove(path) // it is only a copy, which the next backup's copy replaces in any case
	}
	return db, err
}
