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
	same(t, len(holdings(t, connect(t, url))), 8)

	pg.Exec(t, url, `INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, true)`)
	if _, err := Connect(t.Context(), url, slog.New(slog.DiscardHandler)); !strings.Contains(fmt.Sprint(err), "a newer release wrote it") {
		t.Errorf("got %v", err)
	}
}

func TestCallsEndWhileTheServerIsAwayAndWorkOnceItIsBack(t *testing.T) {
	t.Parallel()
	link := pg.NewLink(t, pg.Database(t))
	s := connect(t, link.URL)
	for name, lose := range map[string]func(){"cut off": link.Cut, "stopped": link.Refuse} {
		addTenant(t, s, "acme")
		lose()
		s.patience = 50 * time.Millisecond
		for range maxConnections + 1 { // on old connections, and on new ones
			_, readErr := s.Holdings(t.Context())
			for _, err := range []error{readErr, s.Retire(t.Context(), "c")} {
				if !errors.Is(err, ErrUnavailable) {
					t.Errorf("%s: got %v", name, err)
				}
			}
		}
		link.Mend()
		s.patience = patience
		same(t, tenantsOf(t, s), "acme")
	}
	if err := s.commit(t.Context(), stmt(`SELECT nonsense`)); err == nil || errors.Is(err, ErrUnavailable) {
		t.Errorf("a bad statement gave %v", err)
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
