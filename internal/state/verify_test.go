package state

import (
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/state/snapshot"
)

// alter changes the last byte of each object that has part in its key.
func (s *site) alter(part string) {
	for _, key := range s.bucket.keysWith(part) {
		data := s.object(key)
		data[len(data)-1] ^= 0xff
		s.replace(key, data)
	}
}

// countPackReads counts from now on.
func (s *site) countPackReads() *atomic.Int64 {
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
		meanwhile func(*site)
		reads     int64
	}{
		"an hour ago": {func(*site) { pass(time.Hour) }, 0},
		"a day ago":   {func(*site) { pass(verifiedFor) }, 1},
		"before an object was written": {func(s *site) {
			pass(time.Second)
			pack := s.bucket.keysWith("/packs/")[0]
			s.replace(pack, s.object(pack))
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *site) {
				s.change(func(c *config.Sync) { c.VerifyInterval = 0 })
				s.session("ann", "a=1")
				s.ok(errOf(s.Verify(s.ctx, key("ann"))))
				tc.meanwhile(s)
				reads := s.countPackReads()
				s.squeeze()
				same(s.t, []any{reads.Load(), s.isLocal("ann")}, []any{tc.reads, false})
			})
		})
	}
}

func TestNothingIsEvictedWhileTheSinkIsAway(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.bucket.goAway()
		s.squeeze()
		same(s.t, s.isLocal("ann"), true)
		s.bucket.heal()
		pass(awayPause)
		s.squeeze()
		same(s.t, s.isLocal("ann"), false)
	})
}

func TestRepairSendsOnlyWhatIsLostAndMendsOlderSnapshots(t *testing.T) {
	bubble(t, func(s *site) {
		first := s.session("ann", "a=lost")
		lost := s.bucket.keysWith("/packs/")
		second := s.session("ann", "b=sound")
		s.ok(s.bucket.Delete(s.ctx, lost...))
		s.sync("ann")

		packs := s.bucket.keysWith("/packs/")
		same(s.t, []string{string(s.object(packs[0])), string(s.object(packs[1]))}, []string{"sound", "lost"})
		same(s.t, []string{s.export(first), s.export(second)}, []string{"a=lost", "a=lost b=sound"})
		same(s.t, []any{len(packs), s.status("ann").Damage.IsZero(), s.count(event.Repaired)}, []any{2, true, 1})
	})
}

func TestCopyOnAnotherNodeDoesNotBuildOnPacksThatARepairHasLeft(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		other := startSite(s.t, s.bucket)
		other.session("ann")
		s.alter("/packs/")
		s.ok(errOf(other.Verify(s.ctx, key("ann"))))
		s.session("ann", "b=2")
		same(s.t, s.durable("ann"), "a=1 b=2")
	})
}

func TestBackgroundPassMendsAndReportsWithoutBeingAsked(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("evicted", "a=1")
		s.squeeze()
		s.session("ann", "a=2")
		pass(time.Hour)
		s.alter("/packs/")
		s.restart(0)
		reads := s.countPackReads()
		pass(s.settings.VerifyInterval - 2*time.Hour)
		same(s.t, reads.Load(), int64(0))

		pass(2 * time.Hour)
		same(s.t, []any{s.durable("ann"), s.Backlogs()[pool].Damaged, s.count(event.Damaged)}, []any{"a=2", 1, 1})
		same(s.t, strings.Contains(s.status("evicted").Damage.Lost, "checksum"), true)
	})
}

func TestRestoreKeepsTheLocalCopyUnlessBothSnapshotsAreWhole(t *testing.T) {
	bubble(t, func(s *site) {
		first := s.session("ann", "a=1")
		s.alter("/packs/")
		second := s.session("ann", "a=2")
		s.refused(s.Rewind(s.ctx, key("ann"), first, vacant), snapshot.ErrDamaged)
		holds(s.t, s.dir("ann"), "a=2")

		pass(instant)
		third := s.session("ann", "a=3")
		packs := s.bucket.keysWith("/packs/")
		s.alter(packs[len(packs)-1])
		s.ok(s.Rewind(s.ctx, key("ann"), second, vacant))
		same(s.t, s.export(third), "a=3")
	})
}

func TestOldCopyOnANodeDoesNotBecomeCurrentWhenTheHeadIsLost(t *testing.T) {
	bubble(t, func(s *site) {
		s.own(1).session("ann", "a=old")
		s.peer().own(2).session("ann", "a=new")
		s.alter("/head")

		s.refused(s.own(3).tryClaim("ann"), ErrSnapshotsLost)
		same(s.t, s.history(), []string{"a=new", "a=old"})
		s.ok(s.Rewind(s.ctx, key("ann"), s.head().Snapshots[0].ID, vacant))
		holds(s.t, s.claim("ann"), "a=new")
	})
}

func TestExpiredIdentityAndRosterAreWrittenAgain(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		shared := s.bucket.keysWith("tenants/.dormouse/")
		s.ok(s.bucket.Delete(s.ctx, shared...))
		s.squeeze()
		same(s.t, []any{s.isLocal("ann"), s.bucket.keysWith("tenants/.dormouse/"), len(s.Faults())}, []any{false, shared, 0})
	})
}

func TestSinkFromBeforeIdentitiesIsMissedAndKnownAgain(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.Close()
		disk := s.bucket
		check(s.t, disk.Delete(s.t.Context(), disk.keysWith("/identity")...), os.RemoveAll(s.Local.poolsDir()))

		s.bucket = &bucket{}
		s.start()
		s.session("ann", "a=2")
		s.squeeze()
		same(s.t, []any{s.isLocal("ann"), len(s.Faults())}, []any{true, 1})

		s.bucket = disk
		s.restart(0)
		s.squeeze()
		same(s.t, []any{s.isLocal("ann"), len(s.Faults()), s.durable("ann")}, []any{false, 0, "a=2"})
	})
}

func TestHeadIsRebuiltFromItsManifestsWithoutALocalCopyOfIt(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.session("ann", "a=2")
		s.squeeze()
		s.ok(s.Local.home(key("ann")).remove(headFile)) // as after an upgrade
		s.alter("/head")
		s.refused(s.tryClaim("ann"), ErrSnapshotsLost)
		same(s.t, s.history(), []string{"a=2", "a=1"})
	})
}

func TestDamageThatWasFoundOutweighsAnEarlierVerification(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		s.ok(errOf(s.Verify(s.ctx, key("ann"))))
		s.bucket.Rot(s.bucket.keysWith("/packs/")[0])
		s.bucket.SetFault(func(op, _ string) error {
			if op == "put" {
				return errAway
			}
			return nil
		})
		s.refused(errOf(s.Verify(s.ctx, key("ann"))), errAway)
		s.bucket.heal()
		s.restart(maxRetry)
		s.squeeze()
		s.squeeze()
		same(s.t, []any{s.isLocal("ann"), s.durable("ann")}, []any{false, "a=1"})
	})
}

func TestKnownTenantDoesNotStartEmptyWhileItsSinksDiskIsAway(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("ann", "a=1")
		heir := startSite(s.t, s.bucket) // which knows ann from the roster alone
		pass(instant)
		heir.bucket = &bucket{}
		heir.restart(0)
		s.refused(heir.tryClaim("ann"), errSinkReplaced)
		s.refused(heir.StartEmpty(s.ctx, key("ann")), errSinkReplaced)

		heir.bucket = s.bucket
		heir.restart(0)
		holds(s.t, heir.claim("ann"), "a=1")
	})
}

// peer starts another node on the site's database and sink.
func (s *site) peer() *site {
	peer := newSite(s.t, s.t, s.t.TempDir(), s.Store, s.bucket)
	peer.start()
	s.t.Cleanup(func() { peer.Close() })
	return peer
}

func TestNodeDoesNotServeASinkThatHasGoneBackInTime(t *testing.T) {
	for name, before := range map[string]func(*site){"with an old copy": func(*site) {}, "with none": (*site).squeeze} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(s *site) {
				s.own(1).session("ann", "a=old")
				before(s)
				head := s.bucket.keysWith("/head")[0]
				earlier := s.object(head)
				pass(time.Second)
				s.peer().own(2).session("ann", "a=new")
				s.replace(head, earlier)
				s.refused(s.own(3).tryClaim("ann"), ErrSnapshotsLost)
			})
		})
	}
}

func TestNodeWithAnOldCopyLeavesTheHeadToTheOwner(t *testing.T) {
	bubble(t, func(s *site) {
		s.own(1).session("ann", "a=old")
		owner := s.peer().own(2)
		owner.claim("ann", "a=new")
		s.ok(errOf(owner.SyncAs(s.ctx, key("ann"), "kept")))
		s.alter("/head")
		s.own(0).squeeze()
		owner.sync("ann")
		same(s.t, []any{s.isLocal("ann"), owner.export("kept"), s.durable("ann")}, []any{true, "a=new", "a=new"})
	})
}
