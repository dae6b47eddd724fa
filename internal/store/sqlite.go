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
	// FileName is the name of the SQLite database in the data directory.
	FileName  = "dormouse.db"
	sqliteNow = `CAST(unixepoch('subsec') * 1000 AS INTEGER)`
)

var (
	errCorrupt = errors.New("the database is corrupt")
	errEmpty   = fmt.Errorf("%w: the file is empty", errCorrupt)
)

// Open opens, checks and migrates the SQLite database in dir, or creates it, and deletes unfinished backups. A
// corrupt database is renamed, and the newest intact backup takes its place, or an empty database if there is none.
func Open(ctx context.Context, dir string, log *slog.Logger) (*Store, error) {
	dir, err := filepath.Abs(dir) // a file: URL would take the start of a relative path for a host
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, FileName)
	removeUnfinishedBackups(dir)
	var pool *sql.DB
	// SQLite takes an empty file for a new database, but a backup shows that the file has lost its content.
	if info, statErr := os.Stat(path); statErr == nil && info.Size() == 0 && len(listBackups(dir)) > 0 {
		err = errEmpty
	} else {
		pool, err = openChecked(ctx, path)
	}
	if errors.Is(err, errCorrupt) {
		pool, err = replaceCorrupt(ctx, dir, err, log)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	db := &database{pool: pool, now: sqliteNow, dir: dir}
	err = migrate(ctx, pool, goose.DialectSQLite3, migrations)
	if err == nil {
		err = db.keepWALOpen(ctx)
	}
	if err != nil {
		db.close()
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return &Store{db: db}, nil
}

// keepWALOpen reserves one connection until the database is closed. SQLite deletes its
// write-ahead log when the last connection closes, and could not create a new log on a full disk.
func (d *database) keepWALOpen(ctx context.Context) (err error) {
	d.walConn, err = d.pool.Conn(ctx)
	if err != nil {
		return err
	}
	_, err = d.walConn.ExecContext(ctx, `SELECT 1 FROM sqlite_schema LIMIT 1`) // the first read opens the log
	return err
}

// The SQLite VFS decides where the index of the write-ahead log is kept. Readers write to that index too.
const (
	// indexInFile maps the -shm file, so that other programs can open the database while we run.
	indexInFile = "unix"
	// indexInMemory needs no space on the disk, and locks other programs out.
	indexInMemory = "unix-excl"
)

// openChecked opens or creates the database, and checks its integrity. If the disk is full or
// copy-on-write, it keeps the index of the write-ahead log in memory, which locks other programs out.
func openChecked(ctx context.Context, path string) (*sql.DB, error) {
	if !isCopyOnWrite(filepath.Dir(path)) {
		if db, err := openWithVFS(ctx, path, indexInFile); !IsFull(err) {
			return db, err
		}
	}
	return openWithVFS(ctx, path, indexInMemory)
}

// openWithVFS opens or creates the database with the named SQLite VFS. It fails
// with errCorrupt if the integrity check does not pass.
func openWithVFS(ctx context.Context, path, vfs string) (*sql.DB, error) {
	// SQLite would create the file readable by all, and gives its other files the mode of this one.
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
	db.SetMaxOpenConns(maxConnections + 1) // the extra one is for keepWALOpen

	var result string
	// quick_check would pass an index that disagrees with its table.
	err = db.QueryRowContext(ctx, "PRAGMA integrity_check(1)").Scan(&result)
	if code := sqliteCode(err); code == sqlite3.SQLITE_CORRUPT || code == sqlite3.SQLITE_NOTADB {
		err = fmt.Errorf("%w: %w", errCorrupt, err)
	} else if err == nil && result != "ok" {
		err = fmt.Errorf("%w: %s", errCorrupt, result)
	}
	if err != nil {
		db.Close()
		return nil, err
	}
	return db, nil
}

// sqliteCode returns the primary result code of an error from SQLite, or 0 for any other error.
func sqliteCode(err error) int {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok {
		return failure.Code() & 0xff
	}
	return 0
}

// IsFull reports whether err means that the disk is full.
func IsFull(err error) bool {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok && (failure.Code() == sqlite3.SQLITE_IOERR_SHMSIZE || failure.Code() == sqlite3.SQLITE_IOERR_IN_PAGE) {
		return true // the log's index could not grow, or the filesystem had no space to copy a mapped page of it on write
	}
	return sqliteCode(err) == sqlite3.SQLITE_FULL || errors.Is(err, syscall.ENOSPC)
}
