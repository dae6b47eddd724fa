package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"dormouse/internal/api"
	"dormouse/internal/state/cache"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

const volumeSize = 64 * mib

// onEachVolume runs a test on a small filesystem of each kind.
func onEachVolume(t *testing.T, test func(t *testing.T, volume string)) {
	t.Helper()
	for name, mount := range map[string]func(testing.TB, int64) string{"tmpfs": testenv.Tmpfs, "btrfs": testenv.Btrfs} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, mount(t, volumeSize))
		})
	}
}

// fill takes all the space of a filesystem. It does not stop at the first refusal, since
// btrfs finds more with each commit, and lets a file grow after it has refused a new one.
func fill(volume string) error {
	dir := filepath.Join(volume, "filler")
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	top, err := os.Open(volume)
	if err != nil {
		return err
	}
	defer top.Close()
	growing, err := os.Create(filepath.Join(dir, "growing"))
	if err != nil {
		return err
	}
	defer growing.Close()
	for files, size := 0, mib; size >= 1024; {
		before := files
		for err = nil; err == nil; files++ {
			err = os.WriteFile(filepath.Join(dir, strconv.Itoa(files)), make([]byte, size), 0o600)
		}
		if !errors.Is(err, syscall.ENOSPC) {
			return err
		}
		_ = top.Sync() // a full disk may refuse that too
		if files == before+1 {
			size /= 4
		}
	}
	return growUntilFull(growing)
}

// growUntilFull appends to a file as a database does to its log, until the disk refuses.
func growUntilFull(f *os.File) error {
	for {
		_, err := f.Write(make([]byte, 4096))
		if err == nil {
			err = f.Sync()
		}
		if errors.Is(err, syscall.ENOSPC) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func unfill(t *testing.T, volume string) {
	t.Helper()
	testenv.Check(t, os.RemoveAll(filepath.Join(volume, "filler")))
	testenv.Run(t, "sync", "--file-system", volume)
}

// noRoom is refused for a 507, whose details it returns.
func (l *tenantServer) noRoom(route string, code cache.Code, reason cache.Reason, phase cache.Phase) *api.NoRoom {
	l.t.Helper()
	failure := l.refused(route, http.StatusInsufficientStorage, string(code))
	details := failure.Details
	if details.NoRoom == nil || details.Reason != string(reason) || details.Phase != phase || details.NeededBytes <= 0 {
		l.t.Fatalf("%s: got %q with %q and %+v; want the reason %q, the phase %s and the bytes needed", route, failure.Message, details.Reason, details.NoRoom, reason, phase)
	}
	return details.NoRoom
}

// awaitSuccess posts to a tenant's route until it works: btrfs gives freed room back in its own time.
func (l *tenantServer) awaitSuccess(route string) {
	l.t.Helper()
	testenv.Eventually(l.t, route+" works", func() bool { return l.API(http.MethodPost, "/api/v1/tenants/"+route, "").Status == http.StatusOK })
}

func TestClaimOverTheBudgetIsRefusedWithItsCause(t *testing.T) {
	onEachVolume(t, func(t *testing.T, volume string) {
		t.Helper()
		l := onVolume(t, volume, asProcess(t)+byHost+noWarm+syncTo(s3server.Start(t), ""))
		l.Serve()
		files := writeNoise(t, l.Claim("acme"), "noise", 6*mib)
		l.Release("acme")
		l.evict("acme")

		l.setCapacity("maxBytes: 4MiB")
		small := l.noRoom("acme/claim", cache.LimitTooSmall, "", cache.PrepareStep)
		want(t, small.EffectiveMaxBytes, 4*mib)
		want(t, small.ObservedRequiredBytes/mib, 6)

		l.setCapacity(fmt.Sprint("minStateAge: 0s, maxBytes: ", small.RecommendedMinBytes))
		writeNoise(t, l.Claim("globex"), "noise", 3*mib)
		l.Sync("globex")
		crowded := l.noRoom("acme/claim", cache.FullUnreclaimable, cache.AboveHighWatermark, cache.PrepareStep)
		want(t, crowded.ReclaimableBytes, 0)
		want(t, crowded.Blocked[cache.InUse]/mib, 3)
		l.Release("globex")

		l.setCapacity("minStateAge: 0s, reserveBytes: 16MiB")
		l.Do("cache", "pin", "globex")
		testenv.Check(t, os.Mkdir(filepath.Join(volume, "filler"), 0o700))
		writeFile(t, volume, "filler/large", strings.Repeat("x", int(l.cache().FreeBytes)-18*mib))
		testenv.Run(t, "sync", "--file-system", volume)
		low := l.noRoom("acme/claim", cache.FullUnreclaimable, cache.BelowReserve, cache.PrepareStep)
		want(t, low.Blocked[cache.Pinned]/mib, 3)
		want(t, exists(l.localCopy("acme")), false)
		want(t, l.Pool().Claimed+l.Pool().Creating, 0)
		unfill(t, volume)

		// What was recommended is enough, once the other tenant may go.
		l.Do("cache", "unpin", "globex")
		l.setCapacity(fmt.Sprint("minStateAge: 0s, maxBytes: ", small.RecommendedMinBytes))
		wantTree(t, readTree(t, l.Claim("acme")), files)
		want(t, exists(l.localCopy("globex")), false)
	})
}

func TestClaimThatNeedsAnEvictionFailsWhileAnotherHoldsTheLock(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.Serve()
	files := writeNoise(t, l.Claim("acme"), "noise", 2*mib)
	l.Release("acme")
	l.evict("acme")
	l.setCapacity("maxBytes: 3MiB, minStateAge: 0s")
	writeNoise(t, l.Claim("globex"), "noise", 2*mib)
	l.Release("globex")

	lock, err := os.Open(l.Data(".evict.lock"))
	testenv.Check(t, err)
	defer lock.Close()
	testenv.Check(t, syscall.Flock(int(lock.Fd()), syscall.LOCK_EX))
	want(t, l.noRoom("acme/claim", cache.EnforcementUnavailable, "", cache.PrepareStep).ReclaimableBytes/mib, 2)
	want(t, exists(l.localCopy("globex")), true)

	testenv.Check(t, syscall.Flock(int(lock.Fd()), syscall.LOCK_UN))
	wantTree(t, readTree(t, l.Claim("acme")), files)
}

func TestDiskThatFillsDuringARestoreKeepsNoPartOfIt(t *testing.T) {
	onEachVolume(t, func(t *testing.T, volume string) {
		t.Helper()
		s3 := s3server.Start(t)
		first := onS3(t, s3)
		first.Serve()
		files := writeNoise(t, first.Claim("acme"), "noise", 10*mib)
		first.Release("acme")

		l := onVolume(t, volume, asProcess(t)+byHost+noWarm+syncTo(s3, ""))
		l.Serve()
		fillOnce := sync.OnceValue(func() error { return fill(volume) })
		s3.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
			if strings.Contains(r.URL.Path, "/manifests/") { // which is read once the restore has been admitted
				_ = fillOnce() // checked below
			}
			return false
		})
		l.noRoom("acme/claim", cache.FullUnreclaimable, cache.BelowReserve, cache.PrepareStep)
		testenv.Check(t, fillOnce())
		want(t, exists(l.localCopy("acme")), false)
		want(t, entriesIn(t, l.Data("scratch")), 0)

		unfill(t, volume)
		l.awaitSuccess("acme/claim")
		wantTree(t, readTree(t, l.Claim("acme")), files)
	})
}

func TestSnapshotToASinkOnAFullDiskLeavesTheLastOneWhole(t *testing.T) {
	onEachVolume(t, func(t *testing.T, volume string) {
		t.Helper()
		l := onVolume(t, volume, asProcess(t)+byHost+noWarm)
		l.Serve()
		state := l.Claim("acme")
		lastGood := writeNoise(t, state, "noise", mib)
		id := string(l.Sync("acme").SnapshotID)
		latest := writeNoise(t, state, "noise", 10*mib)
		objects := readTree(t, l.Data("sink"))

		testenv.Check(t, fill(volume))
		l.noRoom("acme/sync", cache.FullUnreclaimable, cache.BelowReserve, cache.Snapshot)
		want(t, len(l.snapshots("acme")), 1)
		wantTree(t, l.export("acme", "--snapshot", id), lastGood)
		testenv.Eventually(t, "no half-written object is left", func() bool { // but for moments, during a retry
			found, _ := filepath.Glob(l.Data("sink", "tenants", "acme", ".dormouse", "notes", "*", "*"))
			for _, path := range found {
				if objects[strings.TrimPrefix(path, l.Data("sink")+"/")] == "" {
					return false
				}
			}
			return len(found) > 0
		})

		unfill(t, volume)
		l.awaitSuccess("acme/sync")
		wantTree(t, l.export("acme", "--snapshot", string(l.snapshots("acme")[0].ID)), latest)
	})
}

func TestFullDiskCommitsNothingButGetsStateIntoTheSink(t *testing.T) {
	onEachVolume(t, func(t *testing.T, volume string) {
		t.Helper()
		l := onVolume(t, volume, asProcess(t)+byHost+noWarm+syncTo(s3server.Start(t), ""))
		l.Serve()
		state := l.Claim("acme")
		want(t, l.put("acme", "note", "kept"), ok(""))
		l.Sync("acme")
		latest := writeNoise(t, state, "noise", 10*mib)

		testenv.Check(t, fill(volume))
		l.noRoom("acme/release", cache.FullUnreclaimable, cache.BelowReserve, cache.MetadataCommit)
		want(t, string(l.status("acme").State), "claimed")
		want(t, l.read("acme", "note"), ok("kept"))
		// The snapshot is taken, and only the note of it may find no room.
		if answer := l.API(http.MethodPost, "/api/v1/tenants/acme/sync", ""); answer.Status != http.StatusOK {
			contains(t, answer.Body, "is in the sink", `"phase":"metadata_commit"`)
		}
		wantTree(t, l.inSink("acme"), latest)

		unfill(t, volume)
		l.awaitSuccess("acme/sync")
		l.Release("acme")
		wantTree(t, readTree(t, l.localCopy("acme")), latest)
		want(t, len(l.snapshots("acme")), 2)
	})
}

func TestCapacityChangesApplyWithoutARestart(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	l := onS3(t, s3)
	l.Serve()
	contains(t, l.Do("cache", "list"), "No local copies")
	files := map[string]tree{}
	for _, tenant := range []string{"pinned", "oldest", "newest"} {
		files[tenant] = writeNoise(t, l.Claim(tenant), "noise", 2*mib)
		l.Release(tenant)
	}
	l.Do("cache", "pin", "pinned")

	l.setCapacity("maxBytes: 6MiB")
	want(t, l.cache().EffectiveMaxBytes, 6*mib)
	contains(t, l.Do("cache"), "usage above high watermark", "2 copies: too young", "1 copy: pinned")
	contains(t, l.Do("cache", "evict", "--dry-run"), "would evict 0", "younger than minStateAge")

	l.SetSettings("cache: {capacity: {maxBytes: 1GiB, lowWatermark: 0.95}}")
	l.AwaitLog("the last good settings stay in force")
	want(t, l.cache().EffectiveMaxBytes, 6*mib)

	l.setCapacity("maxBytes: 6MiB, minStateAge: 0s")
	l.AwaitMetric("cache_evictions_total 1")
	l.AwaitMetric("cache_entries 2")
	want(t, exists(l.localCopy("oldest")), false)
	for _, event := range []string{"cache_evict_candidate service=oldest@notes", "cache_evict_result service=oldest@notes", "cache_evict_summary"} {
		l.AwaitLog(event)
	}

	l.setCapacity("")
	before := s3.Downloaded()
	wantTree(t, readTree(t, l.Claim("newest")), files["newest"])
	want(t, (s3.Downloaded()-before)/mib, 0)
	wantTree(t, readTree(t, l.Claim("oldest")), files["oldest"])
	want(t, (s3.Downloaded()-before)/mib, 2)
}
