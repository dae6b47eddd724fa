package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"syscall"

	"github.com/pressly/goose/v3"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

const (
	// FileName is that of the SQLite database.
	FileName  = "dormouse.db"
	sqliteNow = `CAST(unixepoch('subsec') * 1000 AS INTEGER)`
)

var (
	errCorrupt = errors.New("the database is corrupt")
	errEmpty   = fmt.Errorf("%w: the file is empty", errCorrupt)
)

// Open opens, checks and migrates the database in dir, or makes one. A corrupt
// one is set aside, and the newest sound backup takes its place.
func Open(ctx context.Context, dir string, log *slog.Logger) (*Store, error) {
	dir, err := filepath.Abs(dir) // a file: URL would take a relative one for a host
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, FileName)
	removeUnfinishedBackups(dir)
	var db *sql.DB
	// To SQLite an empty file is a new database, but a backup shows that there was more.
	if info, statErr := os.Stat(path); statErr == nil && info.Size() == 0 && len(backups(dir)) > 0 {
		err = errEmpty
	} else {
		db, err = openChecked(ctx, path)
	}
	if errors.Is(err, errCorrupt) {
		db, err = replaceCorrupt(ctx, dir, err, log)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	s := &Store{db: db, now: sqliteNow, dir: dir}
	err = migrate(ctx, db, goose.DialectSQLite3, migrations)
	if err == nil {
		err = s.keepLogOpen(ctx)
	}
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return s, nil
}

// keepLogOpen sets one connection aside until the store is closed. SQLite deletes
// its log with the last connection, and could not make a new one on a full disk.
func (s *Store) keepLogOpen(ctx context.Context) (err error) {
	s.db.SetMaxOpenConns(maxConnections + 1)
	s.logKeeper, err = s.db.Conn(ctx)
	if err != nil {
		return err
	}
	_, err = s.logKeeper.ExecContext(ctx, `SELECT 1 FROM sqlite_schema LIMIT 1`) // the first read opens the log
	return err
}

// The SQLite VFS decides where the index of the write-ahead log is kept. Readers write to that index too.
const (
	// indexInFile maps the -shm file, so that other programs can open the database while we run.
	indexInFile = "unix"
	// indexInMemory needs no room on the disk, and locks other programs out.
	indexInMemory = "unix-excl"
)

// openChecked opens the database in a way that lets it be read on a full disk, and checks its integrity.
func openChecked(ctx context.Context, path string) (*sql.DB, error) {
	if overwritingNeedsRoom(filepath.Dir(path)) {
		return openWithVFS(ctx, path, indexInMemory)
	}
	db, err := openWithVFS(ctx, path, indexInFile)
	if IsFull(err) {
		return openWithVFS(ctx, path, indexInMemory)
	}
	return db, err
}

func openWithVFS(ctx context.Context, path, vfs string) (*sql.DB, error) {
	// SQLite would make it readable by all, and gives its other files the same mode.
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	f.Close()
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: url.Values{
		"_pragma": {"busy_timeout(10000)", "journal_mode(WAL)", "synchronous(FULL)", "foreign_keys(1)"},
		"_txlock": {"immediate"},
		"vfs":     {vfs},
	}.Encode()}).String())
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(maxConnections)

	var verdict string
	// quick_check would pass an index that disagrees with its table.
	err = db.QueryRowContext(ctx, "PRAGMA integrity_check(1)").Scan(&verdict)
	if code := primaryCode(err); code == sqlite3.SQLITE_CORRUPT || code == sqlite3.SQLITE_NOTADB {
		err = fmt.Errorf("%w: %w", errCorrupt, err)
	} else if err == nil && verdict != "ok" {
		err = fmt.Errorf("%w: %s", errCorrupt, verdict)
	}
	if err != nil {
		db.Close()
		return nil, err
	}
	return db, nil
}

func primaryCode(err error) int {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok {
		return failure.Code() & 0xff
	}
	return 0
}

// IsFull reports whether a change failed for want of room on the disk.
func IsFull(err error) bool {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok && (failure.Code() == sqlite3.SQLITE_IOERR_SHMSIZE || failure.Code() == sqlite3.SQLITE_IOERR_IN_PAGE) {
		return true // the log's index could not grow, or the filesystem had no room to copy a mapped page of it on write
	}
	return primaryCode(err) == sqlite3.SQLITE_FULL || errors.Is(err, syscall.ENOSPC)
}
