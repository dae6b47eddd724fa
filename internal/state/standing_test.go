package state

import (
	"os"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

func TestClaimFromTheCacheDownloadsNothing(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.bucket.SetFault(func(op, key string) error {
			if op == "open" || op == "put" || op == "swap" {
				s.t.Errorf("%s %s", op, key)
			}
			return nil
		})
		s.session("ann")
		s.restart(0)
		holds(s.t, s.claim("ann"), "a=1")
	})
}

func TestEvictionSparesWhatIsProtected(t *testing.T) {
	bubble(t, func(s *site) {
		s.options.Capacity.MinStateAge = time.Hour
		for _, tenant := range []string{"claimed", "arriving", "pinned", "retained", "plain"} {
			s.session(tenant, "a=1")
		}
		s.claim("claimed")
		arrival, err := s.Prepare(s.ctx, key("arriving"))
		s.ok(err)
		defer arrival.Close()
		check(s.t, s.Cache.Pin(s.ctx, key("pinned"), true, time.Time{}), s.Cache.Pin(s.ctx, key("retained"), false, time.Now().Add(2*time.Hour)))
		pass(time.Hour)
		s.session("young", "a=1")
		s.squeeze()
		for _, tenant := range []string{"claimed", "arriving", "pinned", "retained", "young"} {
			holds(s.t, s.dir(tenant), "a=1")
		}
		same(s.t, s.isLocal("plain"), false)
		holds(s.t, s.claim("plain"), "a=1")
	})
}

func TestNewInstallationFindsAndServesTheTenantsOfItsSink(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("Ann", "a=1")
		same(s.t, s.bucket.keysWith("/tenants/"), []string{"tenants/.dormouse/notes/tenants/%41nn"})
		s.bucket.goAway()
		heir := startSite(s.t, s.bucket)
		s.refused(heir.AwaitTenantImport(s.ctx, pool), errAway)
		s.bucket.heal()
		pass(maxRetry)
		s.ok(heir.AwaitTenantImport(s.ctx, pool))
		added, err := heir.Store.AddTenants(s.ctx, []store.Key{key("Ann")})
		same(s.t, []any{added, err}, []any{0, nil})
		holds(s.t, heir.claim("Ann"), "a=1")
	})
}

func TestStaleWriterLosesLoudlyAndKeepsItsFilesAside(t *testing.T) {
	bubble(t, func(s *site) {
		dir := s.claim("ann", "a=first")
		s.sync("ann")
		startSite(s.t, s.bucket).session("ann", "a=theirs")
		for _, file := range []string{"a=ours", "a=still-ours"} {
			put(s.t, dir, file)
			s.refused(s.trySync("ann"), ErrConflict)
		}
		head := s.head()
		aside := head.Snapshots[0]
		same(s.t, []any{s.durable("ann"), len(head.Snapshots), aside.Aside, s.status("ann").State}, []any{"a=theirs", 3, true, store.SyncConflict})
		same(s.t, s.count(event.SyncFailed) > 0, true)

		s.leave("ann")
		holds(s.t, s.claim("ann"), "a=theirs")
		same(s.t, s.status("ann").State, store.Synced)
		s.ok(s.Rewind(s.ctx, key("ann"), aside.ID, func() error { s.leave("ann"); return nil }))
		holds(s.t, s.claim("ann"), "a=still-ours")
	})
}

func TestCopyThatIsMerelyOldMakesWayWithoutAConflict(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		startSite(s.t, s.bucket).session("ann", "a=2")
		holds(s.t, s.claim("ann"), "a=2")
		same(s.t, []any{s.reasons(), s.count(event.SyncFailed)}, []any{"release release", 0})
	})
}

func TestUnsyncedCopyIsKeptAsideBeforeItMakesWay(t *testing.T) {
	bubble(t, func(s *site) {
		s.change(func(c *config.Sync) { c.OnRelease = false })
		s.session("ann", "a=1")
		s.claim("ann", "a=ours")
		s.leave("ann")
		startSite(s.t, s.bucket).session("ann", "a=theirs")
		holds(s.t, s.claim("ann"), "a=theirs")
		same(s.t, s.export(s.head().Snapshots[0].ID), "a=ours")
	})
}

func TestOwnSnapshotWhoseAnswerWasLostIsNoConflict(t *testing.T) {
	bubble(t, func(s *site) {
		dir := s.claim("ann", "a=1")
		s.sync("ann")
		put(s.t, dir, "a=2")
		s.bucket.mute.Store(true)
		s.refused(s.trySync("ann"), errAway)
		s.bucket.heal()
		put(s.t, dir, "a=1") // as in the last snapshot that it knows of
		s.restart(0)
		s.sync("ann")
		same(s.t, s.durable("ann"), "a=1")
	})
}

func TestWipedSinkIsFilledAgainAndStartsNobodyEmpty(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("evicted", "a=1")
		s.squeeze()
		s.session("cached", "a=2")
		s.claim("live", "a=3")
		s.sync("live")
		s.ok(s.bucket.Delete(s.ctx, s.bucket.Keys()...))

		s.squeeze()
		s.sync("live")
		s.ok(s.AcceptSink(s.ctx, pool))
		pass(instant)
		same(s.t, []string{s.durable("cached"), s.durable("live")}, []string{"a=2", "a=3"})
		s.refused(s.tryClaim("evicted"), ErrSnapshotsLost)
		check(s.t, s.Delete(s.ctx, key("evicted")), s.Store.DeleteTenant(s.ctx, key("evicted")))
		holds(s.t, s.claim("evicted"), "")
	})
}

func TestDamagedSnapshotFailsTheClaimAndLeavesNothing(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.squeeze()
		s.ok(s.bucket.Put(s.ctx, s.bucket.keysWith("/packs/")[0], strings.NewReader("2"), 1))
		s.refused(s.tryClaim("ann"), snapshot.ErrDamaged)
		same(s.t, s.isLocal("ann"), false)
		holds(s.t, s.Local.scratchDir(), "")
	})
}

func TestNewSinkOrMappingsGetTheCopyBeforeItIsEvicted(t *testing.T) {
	bubble(t, func(s *site) {
		s.change(func(c *config.Sync) {
			c.Mappings = []config.Mapping{{Path: ".", Exclude: []string{"*.tmp"}, Direction: config.Upload}}
		})
		s.session("ann", "a=1", "b.tmp=2")
		same(s.t, s.durable("ann"), "a=1")
		s.change(func(c *config.Sync) { c.Mappings = nil })
		pass(instant)
		same(s.t, s.durable("ann"), "a=1 b.tmp=2")

		s.bucket = &bucket{}
		s.bucket.goAway()
		s.change(func(c *config.Sync) { c.Sink.Type, c.Sink.Path = config.DirSink, "/elsewhere" })
		s.squeeze()
		same(s.t, s.isLocal("ann"), true)
		s.bucket.heal()
		pass(maxRetry)
		same(s.t, s.durable("ann"), "a=1 b.tmp=2")
	})
}

func TestContainerThatHasLostItsDirectoryFallsBackOnTheSink(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.ok(os.RemoveAll(s.claim("ann")))
		if s.trySync("ann") == nil {
			s.t.Error("took a snapshot of nothing")
		}
		s.leave("ann")
		pass(maxRetry)
		holds(s.t, s.claim("ann"), "a=1")
	})
}

func TestFilesThatCannotGoHomeStillReachTheSink(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.ok(os.Chmod(s.claim("ann", "a=2"), 0o700))
		obstacle := s.Local.home(key("ann")).path(accessFile + ".new")
		s.ok(os.Mkdir(obstacle, 0o700))
		if s.MoveOut(s.ctx, s.containers["ann"], ownerOf("ann")) == nil {
			s.t.Fatal("the move has got past its obstacle")
		}
		s.squeeze()
		same(s.t, s.durable("ann"), "a=2")
		s.ok(os.RemoveAll(obstacle))
		s.leave("ann")
		holds(s.t, s.claim("ann"), "a=2")
	})
}
