package certs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
)

func storageAt(t *testing.T, url string) *databaseStorage {
	t.Helper()
	db, err := store.Connect(t.Context(), url, slog.New(slog.DiscardHandler))
	testenv.Check(t, err)
	t.Cleanup(func() { db.Close() })
	return NewDatabaseStorage(db).(*databaseStorage)
}

func TestNodesShareOrdersAndSolveEachOthersChallenges(t *testing.T) {
	for _, challenge := range []config.Challenge{config.HTTP01, config.TLSALPN01} {
		t.Run(string(challenge), func(t *testing.T) {
			// The authority reaches only the first.
			first, url := newSite(t, challenge), pg.Database(t)
			second := listen(t)
			second.pebble, second.settings = first.pebble, first.settings
			for _, node := range []*site{first, second} {
				node.options.Storage = storageAt(t, url)
				node.start()
			}
			host := string(challenge) + ".shared.test"
			want(t, "the same on both", second.leaf(host).Equal(first.leaf(host)), true)
			want(t, "orders", first.pebble.Orders(), 1)

			var both sync.WaitGroup
			for _, node := range []*site{first, second} {
				both.Go(func() {
					if _, err := node.dial("raced." + host); err != nil {
						t.Error(err)
					}
				})
			}
			both.Wait()
			want(t, "orders after a race", first.pebble.Orders(), 2)
		})
	}
}

func TestOutageOfTheDatabaseCostsNoOrderAndNoBackOff(t *testing.T) {
	s, link := newSite(t, config.HTTP01), testenv.NewLink(t, pg.Database(t))
	s.options.Storage = storageAt(t, link.URL)
	s.start()
	stored := s.leaf("stored.outage.test")
	s.Close()
	s.start()
	loaded := s.leaf("held.outage.test")

	link.Refuse()
	want(t, "what is in hand is served", s.leaf("held.outage.test").Equal(loaded), true)
	s.refuses("stored.outage.test")
	mentions(t, s.Faults(), "the database is unavailable")
	link.Mend()
	want(t, "the stored one is served", s.leaf("stored.outage.test").Equal(stored), true)
	want(t, "orders", s.pebble.Orders(), 2)
}

func TestSharedStorageBehavesAsFilesDo(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	describe := func(s certmagic.Storage) (said string) {
		for _, key := range []string{"a/b/c", "a/b/d", "a/b.json", "a/b0", "a/b%", "ab/c", "gone/x/y", "gone2", "a/b/c"} {
			testenv.Check(t, s.Store(ctx, key, []byte(said+"\x00\xff")))
			said += "."
		}
		testenv.Check(t, errors.Join(s.Store(ctx, "empty", nil), s.Delete(ctx, "gone"), s.Delete(ctx, "absent")))
		for _, key := range []string{"a", "a/b", "a/b/c", "a/_", "empty", "gone", "gone/x/y", "gone2"} {
			content, loadErr := s.Load(ctx, key)
			info, statErr := s.Stat(ctx, key)
			children, listErr := s.List(ctx, key, false)
			all, _ := s.List(ctx, key, true)
			slices.Sort(all)
			said += fmt.Sprintf("\n%s: %v %v %v %q %v %v %v", key, s.Exists(ctx, key), errors.Is(statErr, fs.ErrNotExist),
				errors.Is(listErr, fs.ErrNotExist), content, info.IsTerminal, children, all)
			if statErr != nil || info.IsTerminal {
				said += fmt.Sprint(info.Size, errors.Is(loadErr, fs.ErrNotExist))
			}
		}
		return said
	}
	want(t, "results", describe(storageAt(t, pg.Database(t))), describe(&certmagic.FileStorage{Path: t.TempDir()}))
}

func TestLockIsRenewedAndKeepsRivalsWaiting(t *testing.T) {
	t.Parallel()
	url := pg.Database(t)
	holder, rival := storageAt(t, url), storageAt(t, url)
	holder.ttl = 30 * time.Millisecond
	testenv.Check(t, holder.Lock(t.Context(), "order"))
	// Only a renewal can bring the row back.
	pg.Exec(t, url, `DELETE FROM certificate_locks`)
	pg.Exec(t, url, `SET statement_timeout = '90s'; DO $$ BEGIN
		WHILE NOT EXISTS (SELECT FROM certificate_locks) LOOP PERFORM pg_sleep(0.01); END LOOP; END $$`)
	testenv.Check(t, holder.Unlock(t.Context(), "order"))

	testenv.Check(t, rival.Lock(t.Context(), "order"))
	brief, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	want(t, "a rival waits", errors.Is(holder.Lock(brief, "order"), context.DeadlineExceeded), true)
	testenv.Check(t, rival.Unlock(t.Context(), "order"))
}

func TestLockThatExpiredCanBeTakenAgainOnTheSameNode(t *testing.T) {
	t.Parallel()
	url := pg.Database(t)
	s := storageAt(t, url)
	s.ttl = time.Hour
	testenv.Check(t, s.Lock(t.Context(), "order"))
	expired, _ := s.held.Load("order")
	pg.Exec(t, url, `UPDATE certificate_locks SET expires_at = 1`)
	testenv.Check(t, s.Lock(t.Context(), "order"))
	want(t, "the first holder still renews", expired.renewing.Context().Err() == nil, false)

	testenv.Check(t, s.Unlock(t.Context(), "order"))
	free, err := s.TryLock(t.Context(), "order", "rival", time.Hour)
	testenv.Check(t, err)
	want(t, "a rival gets the lock", free, true)
}
