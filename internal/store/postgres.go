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
	// Unlike clock_timestamp, this one can be compared through an index.
	postgresNow = `CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)`

	// patience is as long as a write to SQLite waits for its turn.
	patience = 10 * time.Second
	// connectTimeout leaves time for a second host, where the URL names several.
	connectTimeout = 4 * time.Second
	// abandonedAfter is when the server ends a silent transaction, so that a
	// node that is cut off keeps no row locked. Those who wait outlast it.
	abandonedAfter = patience / 2
	migrateTimeout = 2 * time.Minute
	maxIdleTime    = 30 * time.Second
	// maxAttempts is how often a transaction is run that keeps losing to others.
	maxAttempts = 3
)

// ErrUnavailable is PostgreSQL being out of reach, or unable to work for now.
var ErrUnavailable = errors.New("the database is unavailable")

// Connect opens and migrates the PostgreSQL database at url. Any number of nodes may do so at once.
func Connect(ctx context.Context, url string, log *slog.Logger) (*Store, error) {
	settings, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	place := net.JoinHostPort(settings.Host, strconv.Itoa(int(settings.Port))) + "/" + settings.Database
	connector := postgresConnector{stdlib.GetConnector(*settings)}
	if err := migratePostgres(ctx, connector); err != nil {
		return nil, fmt.Errorf("open PostgreSQL at %s: %w", place, err)
	}
	s := &Store{db: sql.OpenDB(connector), now: postgresNow, patience: patience, places: syncx.NewSemaphore(maxConnections - 1)}
	s.db.SetMaxOpenConns(maxConnections)
	s.db.SetMaxIdleConns(maxConnections)
	s.db.SetConnMaxIdleTime(maxIdleTime)
	log.Info("using PostgreSQL", "database", place)
	return s, nil
}

// LocalAddr returns this machine's end of a connection to PostgreSQL.
func (s *Store) LocalAddr(ctx context.Context) (local net.Addr, err error) {
	conn, err := s.db.Conn(ctx)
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

func parseURL(url string) (*pgx.ConnConfig, error) {
	settings, err := pgx.ParseConfig(url)
	if err != nil {
		// Its own message quotes the URL, and hides the password only where it can find it.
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

// migratePostgres upgrades the tables in one transaction, and keeps other nodes
// waiting meanwhile. It needs only one connection, since those who wait may have
// taken all others of a pooler. Goose's own lock belongs to a session, is polled
// for, and does not cover making its table of versions.
func migratePostgres(ctx context.Context, connector postgresConnector) error {
	ctx, cancel := context.WithTimeout(ctx, migrateTimeout)
	defer cancel()
	conn, err := connector.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close() // which rolls back what has not been committed
	tx, err := conn.BeginTx(ctx, driver.TxOptions{})
	if err != nil {
		return err
	}
	db := sql.OpenDB(openTransaction{conn})
	defer db.Close()
	db.SetMaxOpenConns(1)

	mayIdle := stmt(fmt.Sprint(`SET LOCAL idle_in_transaction_session_timeout = `, migrateTimeout.Milliseconds()))
	inUTF8 := statement{
		query:     `SELECT WHERE current_setting('server_encoding') = 'UTF8'`,
		unchanged: errors.New("its encoding cannot hold all text; make it with createdb --encoding UTF8 --template template0"),
	}
	for _, st := range []statement{inUTF8, mayIdle, turn("migrations")} {
		if err := st.run(ctx, db); err != nil {
			return err
		}
	}
	if err := migrate(ctx, db, goose.DialectPostgres, inPostgres{migrations}); err != nil {
		return err
	}
	return tx.Commit()
}

// ahead returns the store for the calls that keep a node alive. They must not
// queue behind those that any visitor can cause.
func (s *Store) ahead() *Store {
	first := *s
	first.places = nil
	return &first
}

// callPostgres gives up on a server that falls silent, however long the whole exchange takes.
func (s *Store) callPostgres(ctx context.Context, do exchange) (err error) {
	watched, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(s.patience, cancel)
	defer silence.Stop()
	if s.places != nil && s.places.Acquire(watched) == nil { // or else the exchange fails at once
		defer s.places.Release()
	}
	for range maxAttempts {
		err = do(watched, func() { silence.Reset(s.patience) })
		if !lostToAnother(err) {
			break
		}
	}
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case watched.Err() != nil:
		err = fmt.Errorf("no answer in %s", s.patience)
	case !isAway(err):
		return err
	}
	// The idle connections are likely dead too, and each would fail a call of its own.
	s.db.SetMaxIdleConns(0)
	s.db.SetMaxIdleConns(maxConnections)
	// Not wrapped: callers would take a refused connection or a timeout for a container's.
	return fmt.Errorf("%w: %s", ErrUnavailable, err.Error())
}

// lostToAnother reports whether a transaction was rolled back in favour of another,
// and can be run again. A lone statement has the database's default isolation level.
func lostToAnother(err error) bool {
	const deadlockDetected, serializationFailure = "40P01", "40001"
	return sqlState(err) == deadlockDetected || sqlState(err) == serializationFailure
}

func sqlState(err error) string {
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		return failure.Code
	}
	return ""
}

// isAway tells a fault of the server or the network from one of the statement.
func isAway(err error) bool {
	for _, state := range []string{
		"08",    // connection_exception
		"53",    // insufficient_resources
		"57",    // operator_intervention, such as a shutdown
		"58",    // system_error, such as of its disk
		"25006", // read_only_sql_transaction: it has become a standby
		"25P03", // idle_in_transaction_session_timeout
		"25P04", // transaction_timeout, which the operator may have set
		"55P03", // lock_not_available: likewise lock_timeout
	} {
		if strings.HasPrefix(sqlState(err), state) {
			return true
		}
	}
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	_, network := errors.AsType[net.Error](err)
	return connecting || network || errors.Is(err, driver.ErrBadConn) || errors.Is(err, pgconn.ErrConnClosed) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}
