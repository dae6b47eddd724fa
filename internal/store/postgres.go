package store

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"dormouse/internal/syncx"
)

const (
	// postgresNow uses statement_timestamp, which unlike clock_timestamp can be compared through an index.
	postgresNow = `CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)`

	// statementTimeout is the same as the time that a write to SQLite waits for the lock.
	statementTimeout = 10 * time.Second
	// connectTimeout leaves time to try a second host, if the URL names several.
	connectTimeout = 4 * time.Second
	// idleTransactionTimeout is when the server ends an idle transaction, so that an unreachable node keeps no row
	// locked. It is shorter than statementTimeout, so the statements that wait for such a row still succeed.
	idleTransactionTimeout = statementTimeout / 2
	migrateTimeout         = 2 * time.Minute
	maxIdleTime            = 30 * time.Second
	// maxAttempts is how often a transaction is run if it keeps being rolled back in favour of others.
	maxAttempts = 3
)

// ErrUnavailable means that PostgreSQL is unreachable, or temporarily unable to work.
var ErrUnavailable = errors.New("the database is unavailable")

// Connect opens and migrates the PostgreSQL database at url. Any number of nodes may do so at once.
func Connect(ctx context.Context, url string, log *slog.Logger) (*Store, error) {
	settings, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	location := net.JoinHostPort(settings.Host, strconv.Itoa(int(settings.Port))) + "/" + settings.Database
	connector := postgresConnector{stdlib.GetConnector(*settings)}
	if err := migratePostgres(ctx, connector); err != nil {
		return nil, fmt.Errorf("open PostgreSQL at %s: %w", location, err)
	}
	pool := sql.OpenDB(connector)
	pool.SetMaxOpenConns(maxConnections)
	pool.SetMaxIdleConns(maxConnections)
	pool.SetConnMaxIdleTime(maxIdleTime)
	log.Info("using PostgreSQL", "database", location)
	return &Store{db: &database{pool: pool, now: postgresNow, timeout: statementTimeout, connSlots: syncx.NewSemaphore(maxConnections - 1)}}, nil
}

// LocalAddr returns this machine's end of a connection to PostgreSQL. It must not be called for SQLite.
func (s *Store) LocalAddr(ctx context.Context) (local net.Addr, err error) {
	conn, err := s.db.pool.Conn(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	err = conn.Raw(func(raw any) error {
		local = raw.(postgresConn).Conn.Conn().PgConn().Conn().LocalAddr()
		return nil
	})
	return local, err
}

// parseURL returns the connection settings in a PostgreSQL URL, with our
// defaults. Its error never contains the password.
func parseURL(url string) (*pgx.ConnConfig, error) {
	settings, err := pgx.ParseConfig(url)
	if err != nil {
		// The error of pgx quotes the URL, and hides the password only if it can find it.
		return nil, errors.New("the database's URL is not valid, or names a file that cannot be read; write postgres://user:password@host:5432/name, with any symbol in the password percent-encoded")
	}
	settings.ConnectTimeout = cmp.Or(settings.ConnectTimeout, connectTimeout)
	params := settings.RuntimeParams
	params["application_name"] = cmp.Or(params["application_name"], "dormouse")
	params["client_encoding"] = "UTF8"
	// pgx's default prepares statements by name, and those belong to a session.
	if !strings.Contains(url, "default_query_exec_mode") {
		settings.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	return settings, nil
}

// migratePostgres upgrades the tables in one transaction, while other nodes wait for its lock. It refuses a database that is not
// in UTF-8. It uses only one connection, since the waiting nodes may have taken all the other connections of a pooler. Goose's
// own lock would not do: it belongs to a session, is polled for, and does not cover the creation of its table of versions.
func migratePostgres(ctx context.Context, connector postgresConnector) error {
	ctx, cancel := context.WithTimeout(ctx, migrateTimeout)
	defer cancel()
	opened, err := connector.Connect(ctx)
	if err != nil {
		return err
	}
	conn := opened.(postgresConn)
	defer conn.Close() // this rolls back whatever has not been committed
	tx, err := conn.BeginTx(ctx, driver.TxOptions{})
	if err != nil {
		return err
	}
	db := sql.OpenDB(openTransaction{conn})
	defer db.Close()
	db.SetMaxOpenConns(1)

	allowIdle := stmt(fmt.Sprint(`SET LOCAL idle_in_transaction_session_timeout = `, migrateTimeout.Milliseconds()))
	requireUTF8 := stmt(`SELECT WHERE current_setting('server_encoding') = 'UTF8'`).
		orFail(errors.New("its encoding cannot hold all text; make it with createdb --encoding UTF8 --template template0"))
	for _, st := range []statement{requireUTF8, allowIdle, advisoryLock("migrations")} {
		if err := st.exec(ctx, db); err != nil {
			return err
		}
	}
	if err := migrate(ctx, db, goose.DialectPostgres, postgresMigrations{migrations}); err != nil {
		return err
	}
	return tx.Commit()
}

// withPriority returns a view of the database that may use the connection which is kept free.
// It is for the calls that keep a node live, which must not queue behind calls that any visitor can cause.
func (d *database) withPriority() *database {
	unlimited := *d
	unlimited.connSlots = nil
	return &unlimited
}

// runOnPostgres waits for a connection and calls work, up to maxAttempts times if it meets deadlocks or
// serialisation failures. If the server is unreachable, unable to work or silent for d.timeout, it closes the
// idle connections and fails with ErrUnavailable. The transaction as a whole may take longer than d.timeout.
func (d *database) runOnPostgres(ctx context.Context, work transaction) (err error) {
	watched, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(d.timeout, cancel)
	defer silence.Stop()
	if d.connSlots != nil && d.connSlots.Acquire(watched) == nil { // if watched has ended, work fails at once
		defer d.connSlots.Release()
	}
	for range maxAttempts {
		err = work(watched, func() { silence.Reset(d.timeout) })
		if !isRetryable(err) {
			break
		}
	}
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case watched.Err() != nil:
		err = fmt.Errorf("no answer in %s", d.timeout)
	case !isUnavailable(err):
		return err
	}
	// The idle connections are likely dead too, and each would fail a call of its own.
	d.pool.SetMaxIdleConns(0)
	d.pool.SetMaxIdleConns(maxConnections)
	// The cause is not wrapped, since callers would mistake a refused connection or a timeout for a container's.
	return fmt.Errorf("%w: %s", ErrUnavailable, err.Error())
}

// isRetryable reports whether a transaction was rolled back in favour of another, and can be run again.
// Serialisation failures are possible because a lone statement has the database's default isolation level.
func isRetryable(err error) bool {
	const deadlockDetected, serializationFailure = "40P01", "40001"
	return sqlState(err) == deadlockDetected || sqlState(err) == serializationFailure
}

// sqlState returns the SQLSTATE code of an error from PostgreSQL, or "" for any other error.
func sqlState(err error) string {
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		return failure.Code
	}
	return ""
}

// isUnavailable reports whether err is a failure of the server or the network,
// as opposed to an error in the statement.
func isUnavailable(err error) bool {
	serverStates := []string{
		"08",    // connection_exception
		"53",    // insufficient_resources
		"57",    // operator_intervention, such as a shutdown
		"58",    // system_error, such as of its disk
		"25006", // read_only_sql_transaction: it has become a standby
		"25P03", // idle_in_transaction_session_timeout
		"25P04", // transaction_timeout, which the operator may have set
		"55P03", // lock_not_available: likewise lock_timeout
	}
	serverFailed := slices.ContainsFunc(serverStates, func(state string) bool { return strings.HasPrefix(sqlState(err), state) })
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	_, network := errors.AsType[net.Error](err)
	return serverFailed || connecting || network || errors.Is(err, driver.ErrBadConn) ||
		errors.Is(err, pgconn.ErrConnClosed) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}
