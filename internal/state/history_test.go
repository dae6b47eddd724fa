package state

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

func alreadyMovedOut() error { return nil }

func TestRewindKeepsWhatItReplaces(t *testing.T) {
	bubble(t, func(s *installation) {
		first := s.claimAndRelease("ann", "a=1")
		s.claim("ann", "a=2", "b=unsynced")
		moveOut := func() error { s.release("ann"); return nil }
		s.wantError(s.Rewind(s.ctx(), key("ann"), "other", moveOut), ErrUnknownSnapshot)
		wantFiles(s.t, s.dir("ann"), "a=2 b=unsynced")

		s.ok(s.Rewind(s.ctx(), key("ann"), first, moveOut))
		wantFiles(s.t, s.dir("ann"), "a=1")
		same(s.t, []string{s.reasons(), s.filesInSink("ann")}, []string{"restore release release", "a=1"})
		s.evictAll()
		s.ok(s.Rewind(s.ctx(), key("ann"), s.head().Snapshots[1].ID, alreadyMovedOut))
		wantFiles(s.t, s.claim("ann"), "a=2 b=unsynced")
	})
}

func TestRewindReachesTheOldestSnapshotAndCanBeUndone(t *testing.T) {
	for _, kept := range []int{1, 2} {
		t.Run(fmt.Sprint(kept, " kept"), func(t *testing.T) {
			bubble(t, func(s *installation) {
				s.change(func(c *config.Sync) { c.Retention = config.Retention{Last: kept} })
				s.claimAndRelease("ann", "a=1")
				s.claimAndRelease("ann", "a=2")
				s.claim("ann", "a=3")
				oldest := s.head().Snapshots[kept-1].ID
				want := s.export(oldest)
				s.ok(s.Rewind(s.ctx(), key("ann"), oldest, func() error { s.release("ann"); advance(instant); return nil }))
				wantFiles(s.t, s.dir("ann"), want)
				same(s.t, s.export(s.head().Snapshots[1].ID), "a=3")
			})
		})
	}
}

func TestRewindWhoseDownloadFailsIsFinishedByTheNextClaim(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) { c.OnClaim = false })
		first := s.claimAndRelease("ann", "a=1")
		s.claimAndRelease("ann", "a=2")
		s.bucket.SetFault(func(op, _ string) error {
			if op == "swap" {
				s.bucket.makeUnreachable()
			}
			return nil
		})
		s.wantError(s.Rewind(s.ctx(), key("ann"), first, alreadyMovedOut), errUnreachable)
		s.bucket.clearFailures()
		wantFiles(s.t, s.claim("ann"), "a=1")
	})
}

func TestRetentionPrunesSnapshotsAndTheirChunks(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) { c.Retention = config.Retention{Last: 2} })
		for i := range 5 {
			s.claimAndRelease("ann", fmt.Sprint("a=", i))
		}
		head := s.head()
		same(s.t, []int{len(head.Snapshots), len(s.bucket.keysWith("/manifests/")), len(s.bucket.keysWith("/packs/"))}, []int{2, 2, 2})
		same(s.t, s.export(head.Snapshots[1].ID), "a=3")
	})
}

func TestSnapshotIsNotPrunedWhileItIsExported(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) { c.Retention = config.Retention{Last: 1} })
		s.ok(s.Export(s.ctx(), key("ann"), s.claimAndRelease("ann", "a=1"), func(snapshot.Summary) io.Writer {
			s.claimAndRelease("ann", "a=2")
			return io.Discard
		}))
		s.claimAndRelease("ann", "a=3")
		head := s.head()
		same(s.t, []string{s.export(head.Snapshots[0].ID), s.export(head.Snapshots[1].ID)}, []string{"a=3", "a=2"}) // the app started from the second
		same(s.t, len(head.Snapshots), 2)
	})
}

func TestExportGivesTheStateAsItIsNow(t *testing.T) {
	bubble(t, func(s *installation) {
		s.wantError(s.Export(s.ctx(), key("ann"), "", nil), ErrUnknownSnapshot)
		first := s.claimAndRelease("ann", "a=1")
		s.claim("ann", "dir/b=2")
		same(s.t, []string{s.export(""), s.export(first)}, []string{"a=1 dir/b=2", "a=1"})
		s.release("ann")
		s.evictAll()
		same(s.t, []any{s.export(""), s.isLocal("ann")}, []any{"a=1 dir/b=2", false})
	})
}

func TestDeleteRemovesAllButPlainFilesOrElseNothingHere(t *testing.T) {
	bubble(t, func(s *installation) {
		s.putPlainFiles("ann", "plain=1")
		s.claimAndRelease("ann", "a=1")
		s.bucket.makeUnreachable()
		s.wantError(s.Delete(s.ctx(), key("ann")), errUnreachable)
		s.evictAll()
		wantFiles(s.t, s.dir("ann"), "a=1 plain=1")

		s.bucket.clearFailures()
		s.ok(s.Delete(s.ctx(), key("ann")))
		advance(2 * maxRetry)
		same(s.t, s.bucket.Keys(), []string{"tenants/.dormouse/notes/identity", "tenants/ann/plain"})
		wantFiles(s.t, s.Local.tenantsDir(), "")
	})
}

func TestBackupsInASinkAreTrimmedToTheNewest(t *testing.T) {
	to, dir := config.Sink{Type: config.DirSink, Path: t.TempDir(), Prefix: "ours/"}, t.TempDir()
	name := func(hour int) string {
		return time.Date(2026, 1, 1, hour, 0, 0, 0, time.UTC).Format("dormouse-20060102T150405.000Z.db")
	}
	folder := put(t, filepath.Join(to.Path, "ours/.dormouse/database"), "by-hand.db")
	for hour := range store.BackupsKept {
		put(t, folder, name(hour))
	}
	newest := name(store.BackupsKept)
	key, err := SendBackup(t.Context(), to, filepath.Join(put(t, dir, newest+"=rows"), newest))
	check(t, err)
	sent, err := os.ReadFile(filepath.Join(to.Path, key))
	check(t, err)
	same(t, []string{key, string(sent)}, []string{"ours/.dormouse/database/" + newest, "rows"})
	same(t, []bool{mayExist(folder + "/by-hand.db"), mayExist(folder + "/" + name(0)), mayExist(folder + "/" + name(1))}, []bool{true, false, true})
}
