package state

import (
	"testing"

	"dormouse/internal/event"
	"dormouse/internal/store"
)

// ownAtEpoch has an installation own every tenant at an epoch.
func (s *installation) ownAtEpoch(epoch int64) *installation {
	s.options.Epoch = func(store.Key) int64 { return epoch }
	s.Epoch = s.options.Epoch
	return s
}

func TestFormerOwnerIsKeptAsideThoughTheNewOneHasWrittenNothing(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.ownAtEpoch(1).claim("ann", "a=first")
		s.sync("ann")
		successor := startInstallation(s.t, s.bucket).ownAtEpoch(2)
		theirs := successor.claim("ann")
		wantFiles(s.t, theirs, "a=first")

		put(s.t, dir, "a=late")
		s.wantError(s.trySync("ann"), ErrConflict)
		same(s.t, []any{s.filesInSink("ann"), s.head().Snapshots[0].Aside}, []any{"a=first", true})

		put(s.t, theirs, "a=theirs")
		successor.sync("ann")
		same(s.t, []any{s.filesInSink("ann"), len(s.head().Snapshots)}, []any{"a=theirs", 3})
	})
}

func TestLateSnapshotCountsUntilAnotherNodeClaims(t *testing.T) {
	bubble(t, func(s *installation) {
		s.ownAtEpoch(1).claim("ann", "a=late")
		s.ownAtEpoch(0).sync("ann")
		wantFiles(s.t, startInstallation(s.t, s.bucket).ownAtEpoch(2).claim("ann"), "a=late")
	})
}

func TestCachedCopyOutlastsAnOwnerThatChangedNothing(t *testing.T) {
	bubble(t, func(s *installation) {
		s.ownAtEpoch(1).claimAndRelease("ann", "a=1")
		startInstallation(s.t, s.bucket).ownAtEpoch(2).claimAndRelease("ann")
		s.ownAtEpoch(3).claimAndRelease("ann", "b=2")
		same(s.t, []any{s.count(event.Restored), s.head().Epoch, s.head().Snapshots[0].Aside}, []any{0, int64(3), false})
	})
}

func TestNewEpochNeedsTheSink(t *testing.T) {
	bubble(t, func(s *installation) {
		s.ownAtEpoch(1).claimAndRelease("ann", "a=1")
		s.bucket.makeUnreachable()
		prepared, err := s.Prepare(s.ctx(), key("ann"))
		s.ok(err)
		prepared.Close()
		_, err = s.ownAtEpoch(2).Prepare(s.ctx(), key("ann"))
		s.wantError(err, errUnreachable)
	})
}

func TestOlderEpochCannotClaim(t *testing.T) {
	bubble(t, func(s *installation) {
		s.ownAtEpoch(2).claimAndRelease("ann", "a=1")
		_, err := startInstallation(s.t, s.bucket).ownAtEpoch(1).Prepare(s.ctx(), key("ann"))
		s.wantError(err, ErrConflict)
	})
}

func TestLoneInstallationGoesOnFromAClustersSink(t *testing.T) {
	bubble(t, func(s *installation) {
		startInstallation(s.t, s.bucket).ownAtEpoch(7).claimAndRelease("ann", "a=1")
		s.claimAndRelease("ann", "a=2")
		same(s.t, s.filesInSink("ann"), "a=2")
	})
}

func TestSinkThatIsNotSharedFailsTheClaim(t *testing.T) {
	bubble(t, func(s *installation) {
		_, err := s.Store.AddTenants(s.ctx(), []store.Key{key("ann")})
		check(s.t, err, s.Store.PutSyncRecord(s.ctx(), key("ann"), store.SyncRecord{State: store.Synced, Snapshot: "elsewhere"}))
		_, err = s.ownAtEpoch(1).Prepare(s.ctx(), key("ann"))
		s.wantError(err, ErrSnapshotsLost)
	})
}
