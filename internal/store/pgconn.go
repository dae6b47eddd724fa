package store

import (
	"context"
	"database/sql/driver"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// postgresConnector makes [postgresConn]s.
type postgresConnector struct{ driver.Connector }

func (c postgresConnector) Connect(ctx context.Context) (driver.Conn, error) {
	return c.connect(ctx)
}

func (c postgresConnector) connect(ctx context.Context) (postgresConn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return postgresConn{}, err
	}
	return postgresConn{conn.(*stdlib.Conn)}, nil
}

// postgresConn is a connection that keeps no state in its session. A pooler
// such as PgBouncer may give each transaction another session.
type postgresConn struct{ *stdlib.Conn }

// CheckNamedValue lets the connection take any string, as SQLite does.
// PostgreSQL refuses NUL and invalid UTF-8, which an app's output may hold.
func (postgresConn) CheckNamedValue(arg *driver.NamedValue) error {
	if text, ok := arg.Value.(string); ok {
		arg.Value = strings.ReplaceAll(strings.ToValidUTF8(text, "\uFFFD"), "\x00", "\uFFFD")
	}
	return nil
}

// BeginTx gives each transaction its settings, in the same round trip: a pooler
// refuses them as start-up parameters. [turn] relies on the isolation level.
func (c postgresConn) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	if c.Conn.Conn().IsClosed() {
		return nil, driver.ErrBadConn
	}
	begin := fmt.Sprint(`BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = `, abandonedAfter.Milliseconds())
	tx, err := c.Conn.Conn().BeginTx(ctx, pgx.TxOptions{BeginQuery: begin})
	if err != nil {
		return nil, err
	}
	return postgresTx{ctx, tx}, nil
}

type postgresTx struct {
	ctx context.Context
	tx  pgx.Tx
}

func (t postgresTx) Commit() error   { return t.tx.Commit(t.ctx) }
func (t postgresTx) Rollback() error { return t.tx.Rollback(t.ctx) }

// openTransaction is a connection within a transaction, and a connector that
// gives out only that. It lets a library that wants a whole database work inside
// the transaction: those that the library begins become a part of it.
type openTransaction struct{ postgresConn }

func (t openTransaction) Connect(context.Context) (driver.Conn, error) { return t, nil }
func (openTransaction) Driver() driver.Driver                          { return stdlib.GetDefaultDriver() }
func (openTransaction) ResetSession(context.Context) error             { return nil }
func (openTransaction) Close() error                                   { return nil }

func (openTransaction) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) {
	return innerTx{}, nil
}

// innerTx leaves the outcome to the owner of the outer transaction, who rolls back after any error.
type innerTx struct{}

func (innerTx) Commit() error   { return nil }
func (innerTx) Rollback() error { return nil }
