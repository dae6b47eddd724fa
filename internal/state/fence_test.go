package state

import (
	"testing"

	"dormouse/internal/event"
	"dormouse/internal/store"
)

// own has a site own every tenant at an epoch.
func (s *site) own(epoch int64) *site {
	s.options.Epoch = func(store.Key) int64 { return epoch }
	s.Epoch = s.options.Epoch
	return s
}

func TestFormerOwnerIsKeptAsideThoughTheNewOneHasWrittenNothing(t *testing.T) {
	bubble(t, func(s *site) {
		dir := s.own(1).claim("ann", "a=first")
		s.sync("ann")
		heir := startSite(s.t, s.bucket).own(2)
		theirs := heir.claim("ann")
		holds(s.t, theirs, "a=first")

		put(s.t, dir, "a=late")
		s.refused(s.trySync("ann"), ErrConflict)
		same(s.t, []any{s.durable("ann"), s.head().Snapshots[0].Aside}, []any{"a=first", true})

		put(s.t, theirs, "a=theirs")
		heir.sync("ann")
		same(s.t, []any{s.durable("ann"), len(s.head().Snapshots)}, []any{"a=theirs", 3})
	})
}

func TestLateSnapshotCountsUntilAnotherNodeClaims(t *testing.T) {
	bubble(t, func(s *site) {
		s.own(1).claim("ann", "a=late")
		s.own(0).sync("ann")
		holds(s.t, startSite(s.t, s.bucket).own(2).claim("ann"), "a=late")
	})
}

func TestCachedCopyOutlastsAnOwnerThatChangedNothing(t *testing.T) {
	bubble(t, func(s *site) {
		s.own(1).session("ann", "a=1")
		startSite(s.t, s.bucket).own(2).session("ann")
		s.own(3).session("ann", "b=2")
		same(s.t, []any{s.count(event.Restored), s.head().Epoch, s.head().Snapshots[0].Aside}, []any{0, int64(3), false})
	})
}

func TestNewEpochNeedsTheSink(t *testing.T) {
	bubble(t, func(s *site) {
		s.own(1).session("ann", "a=1")
		s.bucket.goAway()
		arrival, err := s.Prepare(s.ctx, key("ann"))
		s.ok(err)
		arrival.Close()
		_, err = s.own(2).Prepare(s.ctx, key("ann"))
		s.refused(err, errAway)
	})
}

func TestOlderEpochCannotClaim(t *testing.T) {
	bubble(t, func(s *site) {
		s.own(2).session("ann", "a=1")
		_, err := startSite(s.t, s.bucket).own(1).Prepare(s.ctx, key("ann"))
		s.refused(err, ErrConflict)
	})
}

func TestLoneInstallationGoesOnFromAClustersSink(t *testing.T) {
	bubble(t, func(s *site) {
		startSite(s.t, s.bucket).own(7).session("ann", "a=1")
		s.session("ann", "a=2")
		same(s.t, s.durable("ann"), "a=2")
	})
}

func TestSinkThatIsNotSharedFailsTheClaim(t *testing.T) {
	bubble(t, func(s *site) {
		_, err := s.Store.AddTenants(s.ctx, []store.Key{key("ann")})
		check(s.t, err, s.Store.PutSyncRecord(s.ctx, key("ann"), store.SyncRecord{State: store.Synced, Snapshot: "elsewhere"}))
		_, err = s.own(1).Prepare(s.ctx, key("ann"))
		s.refused(err, ErrSnapshotsLost)
	})
}
