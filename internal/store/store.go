// Package store keeps who holds what, in SQLite or PostgreSQL. Every change is
// one transaction, which is on disk when its call returns.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"dormouse/internal/syncx"
)

// maxConnections lets reads go on beside the one write that SQLite allows,
// and lets many nodes share one PostgreSQL.
const maxConnections = 4

// ErrUnreadable wraps the cause of every query that fails.
var ErrUnreadable = errors.New("read the database")

// Store is an open database.
type Store struct {
	db *sql.DB
	// logKeeper is an unused connection to SQLite. It is nil for PostgreSQL.
	logKeeper *sql.Conn
	// now is SQL for the database's clock, in milliseconds, as the statement began.
	now string
	// dir is where SQLite's files are. It is empty for PostgreSQL.
	dir string
	// patience is how long PostgreSQL may take over one statement.
	patience time.Duration
	// places keeps calls to PostgreSQL from the last connection. It is nil for those that may take it.
	places syncx.Semaphore
	// node is empty outside a cluster.
	node string
}

// Shared reports whether the database is PostgreSQL, which other nodes may be using too.
func (s *Store) Shared() bool { return s.dir == "" }

// Close closes the database.
func (s *Store) Close() error {
	if s.logKeeper != nil {
		_ = s.logKeeper.Close() // it only goes back to the pool
	}
	return s.db.Close()
}

// statement is SQL with its arguments.
type statement struct {
	query string
	args  []any
	// unchanged, if set, fails the transaction when the statement changes no row.
	unchanged error
	// sharedOnly is a statement that SQLite has no need of.
	sharedOnly bool
}

func stmt(query string, args ...any) statement { return statement{query: query, args: args} }

// turn makes the transactions that give the same name run one after another,
// as all do in SQLite. The statements after it see what the last one wrote.
func turn(name string) statement {
	return statement{query: `SELECT pg_advisory_xact_lock(hashtextextended($1, 0))`, args: []any{name}, sharedOnly: true}
}

// executor is a transaction, or a database that stands for one.
type executor interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

func (st statement) run(ctx context.Context, tx executor) error {
	result, err := tx.ExecContext(ctx, st.query, st.args...)
	if err != nil || st.unchanged == nil {
		return err
	}
	if changed, err := result.RowsAffected(); err != nil || changed > 0 {
		return err
	}
	return st.unchanged
}

// commit runs all of the statements, or none. After ErrUnavailable it is not known which.
func (s *Store) commit(ctx context.Context, statements ...statement) error {
	err := s.call(ctx, func(ctx context.Context, answered func()) error {
		tx, err := s.db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		for _, st := range statements {
			if st.sharedOnly && !s.Shared() {
				continue
			}
			if err := st.run(ctx, tx); err != nil {
				_ = tx.Rollback() // SQLite has done so itself after some errors
				return err
			}
			answered()
		}
		return tx.Commit()
	})
	if err != nil {
		return fmt.Errorf("write to the database: %w", err)
	}
	return nil
}

// query returns each row, read through the pointers that fields gives.
func query[T any](ctx context.Context, s *Store, st statement, fields func(*T) []any) (all []T, err error) {
	err = s.call(ctx, func(ctx context.Context, answered func()) error {
		rows, err := s.db.QueryContext(ctx, st.query, st.args...)
		if err != nil {
			return err
		}
		defer rows.Close()
		for all = nil; rows.Next(); answered() {
			var row T
			if err := rows.Scan(fields(&row)...); err != nil {
				return err
			}
			all = append(all, row)
		}
		return rows.Err()
	})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	return all, nil
}

// column is the fields of a row that has only one.
func column[T any](value *T) []any { return []any{value} }

// exchange is one transaction. It calls answered whenever the database has shown that it is there.
type exchange func(ctx context.Context, answered func()) error

func (s *Store) call(ctx context.Context, do exchange) error {
	if s.Shared() {
		return s.callPostgres(ctx, do)
	}
	return do(ctx, func() {})
}
