package store

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

func TestNodesThatStartTogetherMigrateOnce(t *testing.T) {
	t.Parallel()
	url := pg.Database(t)
	var nodes errgroup.Group
	for i := range 8 {
		nodes.Go(func() error {
			s, err := Connect(t.Context(), url, slog.New(slog.DiscardHandler))
			if err != nil {
				return err
			}
			defer s.Close()
			return s.PutContainer(t.Context(), Container{ID: fmt.Sprint(i)})
		})
	}
	testenv.Check(t, nodes.Wait())
	same(t, len(containerRecords(t, connect(t, url))), 8)

	pg.Exec(t, url, `INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, true)`)
	if _, err := Connect(t.Context(), url, slog.New(slog.DiscardHandler)); !strings.Contains(fmt.Sprint(err), "a newer release wrote it") {
		t.Errorf("got %v", err)
	}
}

// fillPool leaves as many idle connections as there can be.
func fillPool(t *testing.T, s *Store) {
	t.Helper()
	for range maxConnections {
		conn, err := s.db.pool.Conn(t.Context())
		testenv.Check(t, err)
		defer conn.Close()
	}
}

func TestCallsEndWhileTheServerIsUnreachableAndWorkOnceItIsBack(t *testing.T) {
	t.Parallel()
	link := testenv.NewLink(t, pg.Database(t))
	s := connect(t, link.URL)
	for name, lose := range map[string]func(){"cut off": link.Cut, "stopped": link.Refuse} {
		addTenant(t, s, "acme")
		fillPool(t, s)
		lose()
		s.db.timeout = 50 * time.Millisecond
		for range 2 { // on an old connection, and on new ones
			_, readErr := s.Containers(t.Context())
			for _, err := range []error{readErr, s.MarkRetiring(t.Context(), "c")} {
				if !errors.Is(err, ErrUnavailable) {
					t.Errorf("%s: got %v", name, err)
				}
			}
		}
		link.Mend()
		s.db.timeout = statementTimeout
		same(t, tenantsOf(t, s), "acme")
	}
	if err := s.db.commit(t.Context(), stmt(`SELECT nonsense`)); err == nil || errors.Is(err, ErrUnavailable) {
		t.Errorf("a bad statement gave %v", err)
	}
}

func TestNodeThatIsCutOffLosesItsLocks(t *testing.T) {
	t.Parallel()
	url := pg.Database(t)
	link := testenv.NewLink(t, url)
	lost, other := connect(t, link.URL), connect(t, url)
	tx, err := lost.db.pool.BeginTx(t.Context(), nil)
	testenv.Check(t, err)
	testenv.Check(t, advisoryLock("both want it").exec(t.Context(), tx))
	link.Cut()
	testenv.Check(t, other.db.commit(t.Context(), advisoryLock("both want it")))
	link.Mend()
	if err := tx.Commit(); !isUnavailable(err) {
		t.Errorf("its own commit gave %v", err)
	}
}

func TestLoserOfADeadlockRunsAgain(t *testing.T) {
	t.Parallel()
	s := connect(t, pg.Database(t))
	// Sequences stand outside transactions, so each can wait until both have their first lock.
	testenv.Check(t, s.db.commit(t.Context(), stmt(`CREATE SEQUENCE arrived`)))
	meet := stmt(`DO $$ BEGIN PERFORM nextval('arrived');
		WHILE (SELECT last_value FROM arrived) < 2 LOOP PERFORM pg_sleep(0.01); END LOOP; END $$`)
	var both errgroup.Group
	both.Go(func() error { return s.db.commit(t.Context(), advisoryLock("a"), meet, advisoryLock("b")) })
	both.Go(func() error { return s.db.commit(t.Context(), advisoryLock("b"), meet, advisoryLock("a")) })
	testenv.Check(t, both.Wait())
	runs, err := query(t.Context(), s.db, stmt(`SELECT last_value FROM arrived`), column[int])
	same(t, []any{runs, err}, []any{[]int{3}, nil})
}

func TestDatabaseThatIsNotInUTF8IsRefused(t *testing.T) {
	t.Parallel()
	url := pg.Database(t)
	pg.Exec(t, url, `CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0`)
	defer pg.Exec(t, url, `DROP DATABASE latin WITH (FORCE)`)
	if _, err := Connect(t.Context(), url+"&dbname=latin", slog.New(slog.DiscardHandler)); !strings.Contains(fmt.Sprint(err), "--encoding UTF8") {
		t.Errorf("got %v", err)
	}
}

func TestErrorsHideThePassword(t *testing.T) {
	t.Parallel()
	_, place, _ := strings.Cut(pg.Database(t), "@")
	for _, url := range []string{
		"postgres://dormouse:hunter2@" + place,
		"postgres://dormouse:hunter2%zz@" + place,
		"postgres://dormouse@" + place + "&password=hunter2",
		"postgres://dormouse@" + place + "&password=hunter2&connect_timeout=soon",
	} {
		if _, err := Connect(t.Context(), url, slog.New(slog.DiscardHandler)); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", url, err)
		}
	}
}
