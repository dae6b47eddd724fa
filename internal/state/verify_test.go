package state

import (
	"bytes"
	"context"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
)

// corrupt changes the last byte of each object that has part in its key.
func (s *installation) corrupt(part string) {
	for _, key := range s.bucket.keysWith(part) {
		data := s.object(key)
		data[len(data)-1] ^= 0xff
		s.replace(key, data)
	}
}

// countPackReads counts the reads of packs from now on.
func (s *installation) countPackReads() *atomic.Int64 {
	var reads atomic.Int64
	s.bucket.SetFault(func(op, key string) error {
		if op == "open" && strings.Contains(key, "/packs/") {
			reads.Add(1)
		}
		return nil
	})
	return &reads
}

func TestEvictionReadsBackUnlessThatWasDoneRecently(t *testing.T) {
	for name, tc := range map[string]struct {
		meanwhile func(*installation)
		reads     int64
	}{
		"an hour ago": {func(*installation) { advance(time.Hour) }, 0},
		"a day ago":   {func(*installation) { advance(verifiedFor) }, 1},
		"before an object was written": {func(s *installation) {
			advance(time.Second)
			pack := s.bucket.keysWith("/packs/")[0]
			s.replace(pack, s.object(pack))
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *installation) {
				s.change(func(c *config.Sync) { c.VerifyInterval = 0 })
				s.claimAndRelease("ann", "a=1")
				s.ok(errOf(s.Verify(s.ctx(), key("ann"))))
				tc.meanwhile(s)
				reads := s.countPackReads()
				s.evictAll()
				same(s.t, []any{reads.Load(), s.isLocal("ann")}, []any{tc.reads, false})
			})
		})
	}
}

// meteredSink counts the bytes that are read from a sink's objects through Open.
type meteredSink struct {
	sink.Sink
	read atomic.Int64
}

func (m *meteredSink) Open(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	content, err := m.Sink.Open(ctx, key, offset, length)
	if err != nil {
		return nil, err
	}
	defer content.Close()
	data, err := io.ReadAll(content)
	m.read.Add(int64(len(data)))
	return io.NopCloser(bytes.NewReader(data)), err
}

func TestEvictionOfARecentlyVerifiedCopyReadsOnlyTheManifestsFront(t *testing.T) {
	bubble(t, func(s *installation) {
		metered := &meteredSink{Sink: s.bucket}
		s.options.OpenSink = func(config.Sink) sink.Sink { return metered }
		s.restart(0)
		s.claimAndRelease("ann", "a=1")
		s.ok(errOf(s.Verify(s.ctx(), key("ann"))))
		manifest := s.object(s.bucket.keysWith("/manifests/")[0])
		metered.read.Store(0)
		s.evictAll()
		if read := metered.read.Load(); s.isLocal("ann") || read >= int64(len(manifest)) {
			s.t.Fatalf("read %d bytes for a manifest of %d, and the copy is local: %t", read, len(manifest), s.isLocal("ann"))
		}
	})
}

// Otherwise an operator would see a pinned copy that is deleted a moment later.
func TestPinWaitsForAnEvictionThatHasBegun(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		advance(instant)
		s.bucket.SetFault(func(string, string) error { time.Sleep(3 * instant); return nil })
		none := s.options.Capacity
		none.MaxBytes = 1
		s.Cache.SetCapacity(none)
		evicted := make(chan error, 1)
		go func() { evicted <- errOf(s.Cache.Evict(s.ctx(), false)) }()
		advance(instant)
		same(s.t, s.isLocal("ann"), true)

		s.ok(s.Cache.Pin(s.ctx(), key("ann"), true, time.Time{}))
		localWhenPinned := s.isLocal("ann")
		s.ok(<-evicted)
		same(s.t, []bool{localWhenPinned, s.isLocal("ann")}, []bool{false, false})
	})
}

func TestNothingIsEvictedWhileTheSinkIsUnreachable(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.bucket.makeUnreachable()
		s.evictAll()
		same(s.t, s.isLocal("ann"), true)
		s.bucket.clearFailures()
		advance(unreachablePause)
		s.evictAll()
		same(s.t, s.isLocal("ann"), false)
	})
}

func TestRepairSendsOnlyWhatIsLostAndRepairsOlderSnapshots(t *testing.T) {
	bubble(t, func(s *installation) {
		first := s.claimAndRelease("ann", "a=lost")
		lost := s.bucket.keysWith("/packs/")
		second := s.claimAndRelease("ann", "b=sound")
		s.ok(s.bucket.Delete(s.ctx(), lost...))
		s.sync("ann")

		packs := s.bucket.keysWith("/packs/")
		same(s.t, []string{string(s.object(packs[0])), string(s.object(packs[1]))}, []string{"sound", "lost"})
		same(s.t, []string{s.export(first), s.export(second)}, []string{"a=lost", "a=lost b=sound"})
		same(s.t, []any{len(packs), s.status("ann").Damage.IsZero(), s.count(event.Repaired)}, []any{2, true, 1})
	})
}

func TestCopyOnAnotherNodeDoesNotBuildOnPacksThatARepairHasLeft(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		other := startInstallation(s.t, s.bucket)
		other.claimAndRelease("ann")
		s.corrupt("/packs/")
		s.ok(errOf(other.Verify(s.ctx(), key("ann"))))
		s.claimAndRelease("ann", "b=2")
		same(s.t, s.filesInSink("ann"), "a=1 b=2")
	})
}

func TestBackgroundPassRepairsAndReportsWithoutBeingAsked(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("evicted", "a=1")
		s.evictAll()
		s.claimAndRelease("ann", "a=2")
		advance(time.Hour)
		s.corrupt("/packs/")
		s.restart(0)
		reads := s.countPackReads()
		advance(s.settings.VerifyInterval - 2*time.Hour)
		same(s.t, reads.Load(), int64(0))

		advance(2 * time.Hour)
		same(s.t, []any{s.filesInSink("ann"), s.Backlogs()[pool].Damaged, s.count(event.Damaged)}, []any{"a=2", 1, 1})
		same(s.t, strings.Contains(s.status("evicted").Damage.Lost, "checksum"), true)
	})
}

func TestRestoreKeepsTheLocalCopyUnlessBothSnapshotsAreWhole(t *testing.T) {
	bubble(t, func(s *installation) {
		first := s.claimAndRelease("ann", "a=1")
		s.corrupt("/packs/")
		second := s.claimAndRelease("ann", "a=2")
		s.wantError(s.Rewind(s.ctx(), key("ann"), first, alreadyMovedOut), snapshot.ErrDamaged)
		wantFiles(s.t, s.dir("ann"), "a=2")

		advance(instant)
		third := s.claimAndRelease("ann", "a=3")
		packs := s.bucket.keysWith("/packs/")
		s.corrupt(packs[len(packs)-1])
		s.ok(s.Rewind(s.ctx(), key("ann"), second, alreadyMovedOut))
		same(s.t, s.export(third), "a=3")
	})
}

func TestOldCopyOnANodeDoesNotBecomeCurrentWhenTheHeadIsLost(t *testing.T) {
	bubble(t, func(s *installation) {
		s.ownAtEpoch(1).claimAndRelease("ann", "a=old")
		s.peer().ownAtEpoch(2).claimAndRelease("ann", "a=new")
		s.corrupt("/head")

		s.wantError(s.ownAtEpoch(3).tryClaim("ann"), ErrSnapshotsLost)
		same(s.t, s.history(), []string{"a=new", "a=old"})
		s.ok(s.Rewind(s.ctx(), key("ann"), s.head().Snapshots[0].ID, alreadyMovedOut))
		wantFiles(s.t, s.claim("ann"), "a=new")
	})
}

func TestExpiredIdentityAndTenantListAreWrittenAgain(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		shared := s.bucket.keysWith("tenants/.dormouse/")
		s.ok(s.bucket.Delete(s.ctx(), shared...))
		s.evictAll()
		same(s.t, []any{s.isLocal("ann"), s.bucket.keysWith("tenants/.dormouse/"), len(s.Faults())}, []any{false, shared, 0})
	})
}

func TestSinkFromBeforeIdentitiesIsMissedAndKnownAgain(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.Close()
		disk := s.bucket
		check(s.t, disk.Delete(s.t.Context(), disk.keysWith("/identity")...), os.RemoveAll(s.Local.poolsDir()))

		s.bucket = &bucket{}
		s.start()
		s.claimAndRelease("ann", "a=2")
		s.evictAll()
		same(s.t, []any{s.isLocal("ann"), len(s.Faults())}, []any{true, 1})

		s.bucket = disk
		s.restart(0)
		s.evictAll()
		same(s.t, []any{s.isLocal("ann"), len(s.Faults()), s.filesInSink("ann")}, []any{false, 0, "a=2"})
	})
}

func TestHeadIsRebuiltFromItsManifestsWithoutALocalCopyOfIt(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.claimAndRelease("ann", "a=2")
		s.evictAll()
		s.ok(s.Local.cacheDir(key("ann")).remove(headFile)) // as after an upgrade
		s.corrupt("/head")
		s.wantError(s.tryClaim("ann"), ErrSnapshotsLost)
		same(s.t, s.history(), []string{"a=2", "a=1"})
	})
}

func TestDamageThatWasFoundOutweighsAnEarlierVerification(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		s.ok(errOf(s.Verify(s.ctx(), key("ann"))))
		s.bucket.Rot(s.bucket.keysWith("/packs/")[0])
		s.bucket.SetFault(func(op, _ string) error {
			if op == "put" {
				return errUnreachable
			}
			return nil
		})
		s.wantError(errOf(s.Verify(s.ctx(), key("ann"))), errUnreachable)
		s.bucket.clearFailures()
		s.restart(maxRetry)
		s.evictAll()
		s.evictAll()
		same(s.t, []any{s.isLocal("ann"), s.filesInSink("ann")}, []any{false, "a=1"})
	})
}

func TestKnownTenantDoesNotStartEmptyWhileItsSinksDiskIsUnmounted(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "a=1")
		successor := startInstallation(s.t, s.bucket) // which knows ann from the tenant list alone
		advance(instant)
		successor.bucket = &bucket{}
		successor.restart(0)
		s.wantError(successor.tryClaim("ann"), errSinkReplaced)
		s.wantError(successor.StartEmpty(s.ctx(), key("ann")), errSinkReplaced)

		successor.bucket = s.bucket
		successor.restart(0)
		wantFiles(s.t, successor.claim("ann"), "a=1")
	})
}

// peer starts another node on the installation's database and sink.
func (s *installation) peer() *installation {
	peer := newInstallation(s.t, s.t, s.t.TempDir(), s.Store, s.bucket)
	peer.start()
	s.t.Cleanup(func() { peer.Close() })
	return peer
}

func TestNodeDoesNotServeASinkThatHasGoneBackInTime(t *testing.T) {
	for name, before := range map[string]func(*installation){"with an old copy": func(*installation) {}, "with none": (*installation).evictAll} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *installation) {
				s.ownAtEpoch(1).claimAndRelease("ann", "a=old")
				before(s)
				head := s.bucket.keysWith("/head")[0]
				earlier := s.object(head)
				advance(time.Second)
				s.peer().ownAtEpoch(2).claimAndRelease("ann", "a=new")
				s.replace(head, earlier)
				s.wantError(s.ownAtEpoch(3).tryClaim("ann"), ErrSnapshotsLost)
			})
		})
	}
}

func TestNodeWithAnOldCopyLeavesTheHeadToTheOwner(t *testing.T) {
	bubble(t, func(s *installation) {
		s.ownAtEpoch(1).claimAndRelease("ann", "a=old")
		owner := s.peer().ownAtEpoch(2)
		owner.claim("ann", "a=new")
		s.ok(errOf(owner.SyncAs(s.ctx(), key("ann"), "kept")))
		s.corrupt("/head")
		s.ownAtEpoch(0).evictAll()
		owner.sync("ann")
		same(s.t, []any{s.isLocal("ann"), owner.export("kept"), s.filesInSink("ann")}, []any{true, "a=new", "a=new"})
	})
}
