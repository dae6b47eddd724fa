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
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.bucket.SetFault(func(op, key string) error {
			if op == "open" || op == "put" || op == "swap" {
				s.t.Errorf("%s %s", op, key)
			}
			return nil
		})
		s.claimAndRelease("ann")
		s.restart(0)
		wantFiles(s.t, s.claim("ann"), "a=1")
	})
}

func TestEvictionSparesWhatIsProtected(t *testing.T) {
	bubble(t, func(s *installation) {
		s.options.Capacity.MinStateAge = time.Hour
		for _, tenant := range []string{"claimed", "arriving", "pinned", "retained", "plain"} {
			s.claimAndRelease(tenant, "a=1")
		}
		s.claim("claimed")
		prepared, err := s.Prepare(s.ctx(), key("arriving"))
		s.ok(err)
		defer prepared.Close()
		check(s.t, s.Cache.Pin(s.ctx(), key("pinned"), true, time.Time{}), s.Cache.Pin(s.ctx(), key("retained"), false, time.Now().Add(2*time.Hour)))
		advance(time.Hour)
		s.claimAndRelease("young", "a=1")
		s.evictAll()
		for _, tenant := range []string{"claimed", "arriving", "pinned", "retained", "young"} {
			wantFiles(s.t, s.dir(tenant), "a=1")
		}
		same(s.t, s.isLocal("plain"), false)
		wantFiles(s.t, s.claim("plain"), "a=1")
	})
}

func TestNewInstallationFindsAndServesTheTenantsOfItsSink(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("Ann", "a=1")
		same(s.t, s.bucket.keysWith("/tenants/"), []string{"tenants/.dormouse/notes/tenants/%41nn"})
		s.bucket.makeUnreachable()
		successor := startInstallation(s.t, s.bucket)
		s.wantError(successor.AwaitTenantImport(s.ctx(), pool), errUnreachable)
		s.bucket.clearFailures()
		advance(maxRetry)
		s.ok(successor.AwaitTenantImport(s.ctx(), pool))
		added, err := successor.Store.AddTenants(s.ctx(), []store.Key{key("Ann")})
		same(s.t, []any{added, err}, []any{0, nil})
		wantFiles(s.t, successor.claim("Ann"), "a=1")
	})
}

func TestStaleWriterLosesLoudlyAndKeepsItsFilesAside(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann", "a=first")
		s.sync("ann")
		startInstallation(s.t, s.bucket).claimAndRelease("ann", "a=theirs")
		for _, file := range []string{"a=ours", "a=still-ours"} {
			put(s.t, dir, file)
			s.wantError(s.trySync("ann"), ErrConflict)
		}
		head := s.head()
		aside := head.Snapshots[0]
		same(s.t, []any{s.filesInSink("ann"), len(head.Snapshots), aside.Aside, s.status("ann").State}, []any{"a=theirs", 3, true, store.SyncConflict})
		same(s.t, s.count(event.SyncFailed) > 0, true)

		s.release("ann")
		wantFiles(s.t, s.claim("ann"), "a=theirs")
		same(s.t, s.status("ann").State, store.Synced)
		s.ok(s.Rewind(s.ctx(), key("ann"), aside.ID, func() error { s.release("ann"); return nil }))
		wantFiles(s.t, s.claim("ann"), "a=still-ours")
	})
}

func TestCopyThatIsMerelyOldIsReplacedWithoutAConflict(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		startInstallation(s.t, s.bucket).claimAndRelease("ann", "a=2")
		wantFiles(s.t, s.claim("ann"), "a=2")
		same(s.t, []any{s.reasons(), s.count(event.SyncFailed)}, []any{"release release", 0})
	})
}

func TestUnsyncedCopyIsKeptAsideBeforeItIsReplaced(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) { c.OnRelease = false })
		s.claimAndRelease("ann", "a=1")
		s.claim("ann", "a=ours")
		s.release("ann")
		startInstallation(s.t, s.bucket).claimAndRelease("ann", "a=theirs")
		wantFiles(s.t, s.claim("ann"), "a=theirs")
		same(s.t, s.export(s.head().Snapshots[0].ID), "a=ours")
	})
}

func TestOwnSnapshotWhoseResponseWasLostIsNoConflict(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann", "a=1")
		s.sync("ann")
		put(s.t, dir, "a=2")
		s.bucket.dropsResponses.Store(true)
		s.wantError(s.trySync("ann"), errUnreachable)
		s.bucket.clearFailures()
		put(s.t, dir, "a=1") // as in the last snapshot that it knows of
		s.restart(0)
		s.sync("ann")
		same(s.t, s.filesInSink("ann"), "a=1")
	})
}

func TestWipedSinkIsFilledAgainAndStartsNobodyEmpty(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("evicted", "a=1")
		s.evictAll()
		s.claimAndRelease("cached", "a=2")
		s.claim("live", "a=3")
		s.sync("live")
		s.ok(s.bucket.Delete(s.ctx(), s.bucket.Keys()...))

		s.evictAll()
		s.sync("live")
		s.ok(s.AcceptSink(s.ctx(), pool))
		advance(instant)
		same(s.t, []string{s.filesInSink("cached"), s.filesInSink("live")}, []string{"a=2", "a=3"})
		s.wantError(s.tryClaim("evicted"), ErrSnapshotsLost)
		check(s.t, s.Delete(s.ctx(), key("evicted")), s.Store.DeleteTenant(s.ctx(), key("evicted")))
		wantFiles(s.t, s.claim("evicted"), "")
	})
}

func TestDamagedSnapshotFailsTheClaimAndLeavesNothing(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.evictAll()
		s.ok(s.bucket.Put(s.ctx(), s.bucket.keysWith("/packs/")[0], strings.NewReader("2"), 1))
		s.wantError(s.tryClaim("ann"), snapshot.ErrDamaged)
		same(s.t, s.isLocal("ann"), false)
		wantFiles(s.t, s.Local.scratchDir(), "")
	})
}

func TestNewSinkOrMappingsGetTheCopyBeforeItIsEvicted(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) {
			c.Mappings = []config.Mapping{{Path: ".", Exclude: []string{"*.tmp"}, Direction: config.Upload}}
		})
		s.claimAndRelease("ann", "a=1", "b.tmp=2")
		same(s.t, s.filesInSink("ann"), "a=1")
		s.change(func(c *config.Sync) { c.Mappings = nil })
		advance(instant)
		same(s.t, s.filesInSink("ann"), "a=1 b.tmp=2")

		s.bucket = &bucket{}
		s.bucket.makeUnreachable()
		s.change(func(c *config.Sync) { c.Sink.Type, c.Sink.Path = config.DirSink, "/elsewhere" })
		s.evictAll()
		same(s.t, s.isLocal("ann"), true)
		s.bucket.clearFailures()
		advance(maxRetry)
		same(s.t, s.filesInSink("ann"), "a=1 b.tmp=2")
	})
}

func TestContainerThatHasLostItsDirectoryFallsBackOnTheSink(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.ok(os.RemoveAll(s.claim("ann")))
		if s.trySync("ann") == nil {
			s.t.Error("took a snapshot of nothing")
		}
		s.release("ann")
		advance(maxRetry)
		wantFiles(s.t, s.claim("ann"), "a=1")
	})
}

func TestFilesThatCannotBeMovedOutStillReachTheSink(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.ok(os.Chmod(s.claim("ann", "a=2"), 0o700))
		obstacle := s.Local.cacheDir(key("ann")).path(accessFile + ".new")
		s.ok(os.Mkdir(obstacle, 0o700))
		if s.MoveOut(s.ctx(), s.containers["ann"], ownerOf("ann")) == nil {
			s.t.Fatal("the move has got past its obstacle")
		}
		s.evictAll()
		same(s.t, s.filesInSink("ann"), "a=2")
		s.ok(os.RemoveAll(obstacle))
		s.release("ann")
		wantFiles(s.t, s.claim("ann"), "a=2")
	})
}
