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
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return postgresConn{conn.(*stdlib.Conn)}, nil
}

// postgresConn is a connection that keeps no state in its session. A pooler
// such as PgBouncer may give each transaction another session.
type postgresConn struct{ *stdlib.Conn }

// CheckNamedValue replaces NUL and invalid UTF-8 in a string argument, so that any string is
// accepted, as in SQLite. PostgreSQL refuses both, and an app's output may contain them.
func (postgresConn) CheckNamedValue(arg *driver.NamedValue) error {
	if text, ok := arg.Value.(string); ok {
		arg.Value = strings.ReplaceAll(strings.ToValidUTF8(text, "\uFFFD"), "\x00", "\uFFFD")
	}
	return nil
}

// BeginTx begins a transaction and sends its settings in the same round trip, since a pooler
// refuses them as start-up parameters. [advisoryLock] relies on the isolation level.
func (c postgresConn) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	if c.Conn.Conn().IsClosed() {
		return nil, driver.ErrBadConn
	}
	begin := fmt.Sprint(`BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = `, idleTransactionTimeout.Milliseconds())
	tx, err := c.Conn.Conn().BeginTx(ctx, pgx.TxOptions{BeginQuery: begin})
	if err != nil {
		return nil, err
	}
	return postgresTx{ctx, tx}, nil
}

// postgresTx adapts a transaction of pgx to [driver.Tx].
type postgresTx struct {
	ctx context.Context
	tx  pgx.Tx
}

func (t postgresTx) Commit() error   { return t.tx.Commit(t.ctx) }
func (t postgresTx) Rollback() error { return t.tx.Rollback(t.ctx) }

// openTransaction is a connection that is inside a transaction, and also a connector that returns
// only this connection. It lets a library that needs a [sql.DB] work inside the transaction. The
// transactions that the library begins become part of the outer one.
type openTransaction struct{ postgresConn }

// Connect returns t itself, so that every statement runs in its transaction.
func (t openTransaction) Connect(context.Context) (driver.Conn, error) { return t, nil }
func (openTransaction) Driver() driver.Driver                          { return stdlib.GetDefaultDriver() }
func (openTransaction) ResetSession(context.Context) error             { return nil }
func (openTransaction) Close() error                                   { return nil }

// BeginTx begins nothing: it returns an innerTx, whose work is part of the open transaction.
func (openTransaction) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) {
	return innerTx{}, nil
}

// innerTx is a transaction whose methods do nothing. The owner of the outer
// transaction commits, or rolls back after any error.
type innerTx struct{}

func (innerTx) Commit() error   { return nil }
func (innerTx) Rollback() error { return nil }
