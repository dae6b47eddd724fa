package state

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"dormouse/config"
	"dormouse/internal/store"
)

// conflict is the file that gets the incoming content in a conflict, as put takes it.
func conflict(stem, extension, content string) string {
	return fmt.Sprintf("%s.conflict-%.4x%s=%s", stem, sha256.Sum256([]byte(content)), extension, content)
}

func TestImportReachesTheTenantWhereverItsFilesAre(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("evicted", "own=1")
		s.evictAll()
		s.claimAndRelease("cached", "own=1")
		s.claim("live", "own=1")
		for tenant, want := range map[string]string{"evicted": " own=1", "cached": " own=1", "live": " own=1", "new": ""} {
			want = "dir/a=x dir/b=x" + want
			same(s.t, s.mustImport(tenant, "dir/a=x", "dir/b=>dir/a", "link->dir/a"), ImportResult{Written: 3, Bytes: 2})
			wantFiles(s.t, s.dir(tenant), want)
			advance(instant)
			same(s.t, s.filesInSink(tenant), want)
			same(s.t, s.mustImport(tenant, "dir/a=x", "link->dir/a"), ImportResult{Unchanged: 2})
		}
		same(s.t, s.app.touches.Load(), 1)
	})
}

func TestImportLeavesHolesForZeros(t *testing.T) {
	bubble(t, func(s *installation) {
		hole := strings.Repeat("\x00", 2<<20)
		content := hole + "between" + hole
		s.mustImport("ann", "image="+content)
		path := filepath.Join(s.dir("ann"), "image")
		written, err := os.ReadFile(path)
		s.ok(err)
		same(s.t, string(written) == content, true)
		var stat syscall.Stat_t
		s.ok(syscall.Stat(path, &stat))
		same(s.t, stat.Blocks*512>>20, 0)
	})
}

func TestImportedFilesAreNotEvictedBeforeTheyAreInTheSink(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("ann", "own=1")
		s.bucket.makeUnreachable()
		s.mustImport("ann", "a=1")
		s.restart(0)
		s.evictAll()
		wantFiles(s.t, s.dir("ann"), "a=1 own=1")
	})
}

func TestImportKeepsBothOfAFileThatBothSidesChanged(t *testing.T) {
	bubble(t, func(s *installation) {
		s.mustImport("ann", "both.txt=0", "ours=0", "theirs=0")
		s.claimAndRelease("ann", "both.txt=ours", "ours=ours")
		successor := startInstallation(s.t, s.bucket) // which knows what came in from the snapshot alone
		for range 2 {
			result := successor.mustImport("ann", "both.txt=theirs", "ours=0", "theirs=theirs")
			wantFiles(s.t, successor.dir("ann"), conflict("both", ".txt", "theirs")+" both.txt=ours ours=ours theirs=theirs")
			same(s.t, len(result.Conflicts), 1)
		}
		s.ok(errOf(successor.Import(s.ctx(), key("ann"), s.archive("both.txt=theirs", "ours=0"), true)))
		wantFiles(s.t, successor.dir("ann"), conflict("both", ".txt", "theirs")+" both.txt=theirs ours=0 theirs=theirs")
	})
}

func TestEditedExportComesBackWithoutConflicts(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann", "a=0", "b=0")
		s.export("")
		put(s.t, dir, "b=ours")
		s.mustImport("ann", "a=edited", "b=0")
		wantFiles(s.t, dir, "a=edited b=ours")
	})
}

func TestImportStaysInTheStateDirectory(t *testing.T) {
	bubble(t, func(s *installation) {
		outside := put(s.t, s.t.TempDir(), "host=mine")
		dir := s.claim("ann")
		check(s.t, os.Symlink(outside, dir+"/out"), os.Symlink(outside+"/host", dir+"/file"))
		for _, entries := range [][]string{
			{"../a=x"}, {"dir/../../a=x"}, {"out/host=x"}, {"out/link->x"}, {"new->" + outside, "new/host=x"},
			{"copy=>../../owner.json"}, {"copy=>out/host"}, {"copy=>file"},
		} {
			s.wantError(errOf(s.tryImport("ann", entries...)), ErrBadPath)
		}
		s.mustImport("ann", "file=x", "/rooted=x")
		wantFiles(s.t, s.Local.VolumeDir(s.containers["ann"], ""), "state/"+conflict("file", "", "x")+" state/rooted=x")
		wantFiles(s.t, outside, "host=mine")
	})
}

func TestImportThatBreaksOffLeavesNoPartOfAFile(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann")
		s.mustImport("ann", "b=old")
		stream := s.archive("a=whole", "b="+strings.Repeat("x", 5000))
		stream.Truncate(3000)
		s.wantError(errOf(s.Import(s.ctx(), key("ann"), stream, false)), ErrBadArchive)
		s.wantError(errOf(s.Import(s.ctx(), key("ann"), strings.NewReader("no archive"), false)), ErrBadArchive)
		wantFiles(s.t, dir, "a=whole b=old")
	})
}

func TestImportThatBringsNothingLeavesANewTenantNew(t *testing.T) {
	bubble(t, func(s *installation) {
		s.wantError(errOf(s.Import(s.ctx(), key("ann"), strings.NewReader("no archive"), false)), ErrBadArchive)
		s.putPlainFiles("ann", "plain=1")
		advance(instant)
		wantFiles(s.t, s.claim("ann"), "plain=1")
	})
}

func TestPlainFilesArePulledAtAClaimAndOnTheInterval(t *testing.T) {
	bubble(t, func(s *installation) {
		s.putPlainFiles("ann", "both=0", "dir/theirs=0", "removed=0")
		s.putPlainFiles("anne", "other=0")
		dir := s.claim("ann")
		wantFiles(s.t, dir, "both=0 dir/theirs=0 removed=0")

		s.ok(os.Remove(put(s.t, dir, "both=ours") + "/removed"))
		s.putPlainFiles("ann", "both=theirs", "dir/theirs=1")
		want := "both=ours " + conflict("both", "", "theirs") + " dir/theirs=1"
		advance(3 * s.settings.Interval)
		wantFiles(s.t, dir, want)
		same(s.t, []any{s.filesInSink("ann"), s.app.touches.Load()}, []any{want, int64(1)})

		s.release("ann")
		s.evictAll()
		s.ok(s.bucket.Delete(s.ctx(), "tenants/ann/dir/theirs"))
		wantFiles(s.t, s.claim("ann"), want)
	})
}

func TestTenantWithOnlyPlainFilesNeverStartsWithoutThem(t *testing.T) {
	bubble(t, func(s *installation) {
		s.putPlainFiles("ann", "a=1", "b=2")
		s.bucket.SetFault(func(_, key string) error {
			if key == "tenants/ann/b" {
				return errUnreachable
			}
			return nil
		})
		for range 3 { // with nothing, with a part in the cache directory, and with a part in a snapshot
			s.wantError(s.tryClaim("ann"), errUnreachable)
			s.wantError(s.tryClaim("ann"), errUnreachable)
			s.evictAll()
		}
		s.bucket.clearFailures()
		wantFiles(s.t, s.claim("ann"), "a=1 b=2")
	})
}

func TestPlainFileThatCannotBePlacedKeepsNoOtherOut(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann", "a=file")
		s.putPlainFiles("ann", "a/b=1", "c=2")
		s.sync("ann")
		wantFiles(s.t, dir, "a=file c=2")
	})
}

func TestPlainFileThatCannotBeReadKeepsNoSnapshotBack(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claim("ann", "own=1")
		s.putPlainFiles("ann", "a=1")
		s.bucket.SetFault(func(_, key string) error {
			if key == "tenants/ann/a" {
				return errUnreachable
			}
			return nil
		})
		s.wantError(s.trySync("ann"), errUnreachable)
		same(s.t, []any{s.filesInSink("ann"), s.status("ann").State}, []any{"own=1", store.SyncFailing})
	})
}

func TestDownloadMappingMirrorsItsPlainFiles(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) {
			c.Mappings = []config.Mapping{{Path: "data", Direction: config.Upload}, {Path: "in", SinkPath: "inbox/", Direction: config.Download}}
		})
		s.putPlainFiles("ann", "inbox/a=1", "inbox/b=2", "inbox/c=3", "unmapped=4")
		s.claimAndRelease("ann", "data/own=1")
		same(s.t, s.filesInSink("ann"), "data/own=1")
		s.evictAll()
		dir := s.claim("ann", "in/c=changed")
		s.ok(s.bucket.Delete(s.ctx(), "tenants/ann/inbox/b", "tenants/ann/inbox/c"))
		s.sync("ann")
		wantFiles(s.t, dir, "data/own=1 in/a=1 in/c=changed")
	})
}
