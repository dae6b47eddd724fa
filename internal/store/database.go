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

// database runs statements on SQLite or PostgreSQL. It knows nothing of the tables.
type database struct {
	pool *sql.DB
	// now is an SQL expression for the time at which the statement began, in milliseconds by the database's clock.
	now string

	// dir contains SQLite's files. It is empty for PostgreSQL.
	dir string
	// walConn is an idle connection that keeps SQLite's write-ahead log open. It is nil for PostgreSQL.
	walConn *sql.Conn

	// timeout is how long PostgreSQL may take over one statement.
	timeout time.Duration
	// connSlots limits the concurrent calls to PostgreSQL, so that one connection
	// stays free. It is nil for SQLite, and in the result of withPriority.
	connSlots syncx.Semaphore
}

func (d *database) isPostgres() bool { return d.dir == "" }

func (d *database) close() error {
	if d.walConn != nil {
		_ = d.walConn.Close() // this only returns it to the pool
	}
	return d.pool.Close()
}

// transaction does the work of one transaction. It calls progress after each response of the database.
type transaction func(ctx context.Context, progress func()) error

// run calls work, which begins its own transaction if it needs one: directly on SQLite, and with a
// timeout and retries on PostgreSQL.
func (d *database) run(ctx context.Context, work transaction) error {
	if d.isPostgres() {
		return d.runOnPostgres(ctx, work)
	}
	return work(ctx, func() {})
}

// commit runs the statements in one transaction, so that all or none take effect.
// After ErrUnavailable it is not known whether they did.
func (d *database) commit(ctx context.Context, statements ...statement) error {
	err := d.run(ctx, func(ctx context.Context, progress func()) error {
		tx, err := d.pool.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		for _, st := range statements {
			if st.postgresOnly && !d.isPostgres() {
				continue
			}
			if err := st.exec(ctx, tx); err != nil {
				_ = tx.Rollback() // after some errors SQLite has rolled back already
				return err
			}
			progress()
		}
		return tx.Commit()
	})
	if err != nil {
		return fmt.Errorf("write to the database: %w", err)
	}
	return nil
}

// query returns a T for each row of a statement's result. It scans the columns into the pointers that fields returns.
func query[T any](ctx context.Context, d *database, st statement, fields func(*T) []any) (all []T, err error) {
	err = d.run(ctx, func(ctx context.Context, progress func()) error {
		rows, err := d.pool.QueryContext(ctx, st.query, st.args...)
		if err != nil {
			return err
		}
		defer rows.Close()
		all = nil // an earlier attempt may have read some rows
		for rows.Next() {
			var row T
			if err := rows.Scan(fields(&row)...); err != nil {
				return err
			}
			all = append(all, row)
			progress()
		}
		return rows.Err()
	})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	return all, nil
}

// queryOne returns the first row of a statement's result, or the zero value if there is none.
func queryOne[T any](ctx context.Context, d *database, st statement, fields func(*T) []any) (row T, err error) {
	rows, err := query(ctx, d, st, fields)
	if len(rows) > 0 {
		row = rows[0]
	}
	return row, err
}

// column is the fields argument of query for a result that has a single column.
func column[T any](value *T) []any { return []any{value} }

// statement is SQL with its arguments.
type statement struct {
	query string
	args  []any
	// errNoRows, if set, fails the transaction when the statement changes or selects no row.
	errNoRows error
	// postgresOnly makes commit skip the statement on SQLite.
	postgresOnly bool
}

func stmt(query string, args ...any) statement { return statement{query: query, args: args} }

// orFail returns a copy of the statement that fails its transaction with err if it changes or selects no row.
func (st statement) orFail(err error) statement {
	st.errNoRows = err
	return st
}

// advisoryLock returns a statement that takes the named lock until its transaction ends. The
// statements after it see what the previous holder wrote. SQLite needs no such lock, since it runs one writer at a time.
func advisoryLock(name string) statement {
	return statement{query: `SELECT pg_advisory_xact_lock(hashtextextended($1, 0))`, args: []any{name}, postgresOnly: true}
}

// executor is a [sql.Tx], or a [sql.DB] whose only connection is inside a transaction.
type executor interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// exec runs the statement in tx. It returns errNoRows if that is set and no row was affected.
func (st statement) exec(ctx context.Context, tx executor) error {
	result, err := tx.ExecContext(ctx, st.query, st.args...)
	if err != nil || st.errNoRows == nil {
		return err
	}
	if affected, err := result.RowsAffected(); err != nil || affected > 0 {
		return err
	}
	return st.errNoRows
}

// millis returns t in Unix milliseconds, or 0 for the zero time.
func millis(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

// millisScanner is an [sql.Scanner] for a column of milliseconds.
type millisScanner func(int64)

// Scan calls set with the column's value, unless that is NULL or 0.
func (set millisScanner) Scan(column any) error {
	if ms, _ := column.(int64); ms != 0 {
		set(ms)
	}
	return nil
}

// scanTime returns a scanner that reads Unix milliseconds into t.
func scanTime(t *time.Time) millisScanner { return func(ms int64) { *t = time.UnixMilli(ms) } }

// scanDuration returns a scanner that reads milliseconds into d.
func scanDuration(d *time.Duration) millisScanner {
	return func(ms int64) { *d = time.Duration(ms) * time.Millisecond }
}
