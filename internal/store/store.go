// Package store keeps who holds what, in SQLite. Every change is one
// transaction, which is on disk when its call returns.
package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/pressly/goose/v3"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

//go:embed migrations/*.sql
var migrations embed.FS

const (
	fileName = "dormouse.db"
	// maxConnections lets reads go on beside the one write that SQLite allows.
	maxConnections = 4
)

var (
	errCorrupt = errors.New("the database is corrupt")
	errEmpty   = fmt.Errorf("%w: the file is empty", errCorrupt)
)

// Store is an open database.
type Store struct {
	db  *sql.DB
	dir string
}

// Open opens, checks and migrates the database in dir, or makes one. A corrupt
// one is set aside, and the newest sound backup takes its place.
func Open(ctx context.Context, dir string, log *slog.Logger) (*Store, error) {
	dir, err := filepath.Abs(dir) // a file: URL would take a relative one for a host
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, fileName)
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
	if err == nil {
		if err = migrate(ctx, db); err != nil {
			db.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return &Store{db, dir}, nil
}

// Close closes the database.
func (s *Store) Close() error { return s.db.Close() }

func openChecked(ctx context.Context, path string) (*sql.DB, error) {
	// SQLite would make it readable by all, and gives its other files the same mode.
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	f.Close()
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: url.Values{
		"_pragma": {"busy_timeout(10000)", "journal_mode(WAL)", "synchronous(FULL)", "foreign_keys(1)"},
		"_txlock": {"immediate"},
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
		return true // the log's index could not grow, or btrfs had no room to copy a mapped page of it on write
	}
	return primaryCode(err) == sqlite3.SQLITE_FULL || errors.Is(err, syscall.ENOSPC)
}

func migrate(ctx context.Context, db *sql.DB) error {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	migrator, err := goose.NewProvider(goose.DialectSQLite3, db, files, goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	have, known, err := migrator.GetVersions(ctx)
	if err != nil {
		return err
	}
	if have > known {
		return fmt.Errorf("a newer release wrote it (version %d, where this one knows %d); run that release, or put back a backup from before it", have, known)
	}
	_, err = migrator.Up(ctx)
	return err
}

// statement is SQL with its arguments.
type statement struct {
	query string
	args  []any
	// unchanged, if set, fails the transaction when the statement changes no row.
	unchanged error
}

func stmt(query string, args ...any) statement { return statement{query: query, args: args} }

func (st statement) run(ctx context.Context, tx *sql.Tx) error {
	result, err := tx.ExecContext(ctx, st.query, st.args...)
	if err != nil || st.unchanged == nil {
		return err
	}
	if changed, err := result.RowsAffected(); err != nil || changed > 0 {
		return err
	}
	return st.unchanged
}

// commit runs all of the statements, or none.
func (s *Store) commit(ctx context.Context, statements ...statement) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("write to the database: %w", err)
		}
	}()
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	for _, st := range statements {
		if err := st.run(ctx, tx); err != nil {
			_ = tx.Rollback() // SQLite has done so itself after some errors
			return err
		}
	}
	return tx.Commit()
}

// query returns each row, read through the pointers that fields gives.
func query[T any](ctx context.Context, s *Store, st statement, fields func(*T) []any) ([]T, error) {
	rows, err := s.db.QueryContext(ctx, st.query, st.args...)
	if err != nil {
		return nil, fmt.Errorf("read the database: %w", err)
	}
	defer rows.Close()
	var all []T
	for rows.Next() {
		var row T
		if err := rows.Scan(fields(&row)...); err != nil {
			return nil, err
		}
		all = append(all, row)
	}
	return all, rows.Err()
}

func millis(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

// fromMillis scans a column of milliseconds. NULL and 0 are skipped.
type fromMillis func(int64)

func (set fromMillis) Scan(column any) error {
	if ms, _ := column.(int64); ms != 0 {
		set(ms)
	}
	return nil
}

func timeIn(t *time.Time) fromMillis { return func(ms int64) { *t = time.UnixMilli(ms) } }

func durationIn(d *time.Duration) fromMillis {
	return func(ms int64) { *d = time.Duration(ms) * time.Millisecond }
}
