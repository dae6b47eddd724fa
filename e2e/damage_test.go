package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// onDirectory prepares a server whose tenants are processes, with a directory as their sink, and returns both.
func onDirectory(t *testing.T) (*tenantServer, string) {
	t.Helper()
	sink := filepath.Join(t.TempDir(), "sink")
	return newTenantServer(t, asProcess(t)+byHost+noWarm+fmt.Sprintf("sync: {sink: {path: %q}}\n", sink)), sink
}

// session claims a tenant, has it write a note, and releases it.
func (l *tenantServer) session(tenant, note string) {
	l.t.Helper()
	l.Claim(tenant)
	want(l.t, l.put(tenant, "note", note), ok(""))
	l.Release(tenant)
}

// objectsOf returns the files of a tenant's objects in a directory sink, oldest first.
func objectsOf(t *testing.T, sink, tenant, pattern string) []string {
	t.Helper()
	files, err := filepath.Glob(filepath.Join(sink, "tenants", tenant, ".dormouse", "notes", pattern))
	if err != nil || len(files) == 0 {
		t.Fatalf("%s has no %s in its sink: %v", tenant, pattern, err)
	}
	return files
}

// alter changes a file's last byte, and leaves its size and time as they are.
func alter(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	data[len(data)-1] ^= 0xff
	if err := os.WriteFile(path, data, 0o600); err != nil {
		return err
	}
	return os.Chtimes(path, info.ModTime(), info.ModTime())
}

func TestEvictionFirstUploadsAgainWhatTheSinkHasLost(t *testing.T) {
	t.Parallel()
	l, sink := onDirectory(t)
	l.Serve()
	damages := []struct {
		tenant, object string
		do             func(string) error
	}{
		{"pack-gone", "packs/*", os.Remove},
		{"pack-altered", "packs/*", alter},
		{"manifest-gone", "manifests/*", os.Remove},
		{"manifest-altered", "manifests/*", alter},
		{"head-gone", "head", os.Remove},
		{"head-altered", "head", alter},
	}
	first := map[string]string{}
	for _, d := range damages {
		l.session(d.tenant, d.tenant)
		first[d.tenant] = l.status(d.tenant).SyncStatus.SnapshotID
		testenv.Check(t, d.do(objectsOf(t, sink, d.tenant, d.object)[0]))
	}
	l.setCapacity("maxBytes: 1, minStateAge: 0s")
	for _, d := range damages {
		l.awaitEviction(d.tenant)
	}
	l.setCapacity("")
	for _, d := range damages {
		want(t, l.read(d.tenant, "note"), ok(d.tenant))
		wantTree(t, l.export(d.tenant, "--snapshot", first[d.tenant]), l.export(d.tenant))
	}
	contains(t, l.Do("tenant", "verify"), "6 of 6 tenants are sound")
	l.AwaitMetric(`sync_damaged_tenants{pool_id="notes"} 0`)
}

func TestSyncUploadsAgainWhatItBuildsOn(t *testing.T) {
	t.Parallel()
	l, sink := onDirectory(t)
	l.Serve()
	dirs := map[string]string{}
	for tenant, change := range map[string]bool{"changed": true, "unchanged": false} {
		dirs[tenant] = l.Claim(tenant)
		writeNoise(t, dirs[tenant], "old", 100_000)
		l.Sync(tenant)
		testenv.Check(t, os.Remove(objectsOf(t, sink, tenant, "packs/*")[0]))
		if change {
			writeNoise(t, dirs[tenant], "new", 100)
		}
		l.Sync(tenant)
	}
	witness := l.successor()
	for tenant, dir := range dirs {
		wantTree(t, witness.export(tenant), readTree(t, dir))
	}
	l.AwaitMetric(`sync_repairs_total{pool_id="notes"} 2`)
}

func TestCorruptHeadIsRebuiltWithItsHistory(t *testing.T) {
	t.Parallel()
	l, sink := onDirectory(t)
	l.Serve()
	corrupt := func() { writeFile(t, filepath.Dir(objectsOf(t, sink, "acme", "head")[0]), "head", "garbage") }
	l.session("acme", "first")
	first := l.export("acme")
	firstID := string(l.snapshots("acme")[0].ID)

	dir := l.Claim("acme")
	want(t, l.put("acme", "note", "second"), ok(""))
	corrupt()
	l.Sync("acme")
	second := readTree(t, dir)
	corrupt()
	wantTree(t, l.export("acme"), second)
	wantTree(t, l.export("acme", "--snapshot", firstID), first)
	l.Release("acme")

	// A new installation cannot tell which snapshot was current, and asks.
	corrupt()
	want(t, l.Stop(syscall.SIGTERM), nil)
	next := l.successor()
	contains(t, next.refused("acme/claim", http.StatusBadGateway, "snapshots_lost").Message, "dormouse tenant restore")
	next.Do("tenant", "restore", "acme", string(next.snapshots("acme")[0].ID))
	want(t, next.read("acme", "note"), ok("second"))
}

func TestDamageThatCannotBeMendedIsShownEverywhere(t *testing.T) {
	t.Parallel()
	l, sink := onDirectory(t)
	l.Serve()
	l.session("evicted", "only in the sink")
	l.evict("evicted")
	l.setCapacity("")
	l.session("acme", "old")
	old := string(l.snapshots("acme")[0].ID)
	l.session("acme", "new")
	for _, pack := range append(objectsOf(t, sink, "acme", "packs/*"), objectsOf(t, sink, "evicted", "packs/*")...) {
		testenv.Check(t, alter(pack))
	}

	l.fails([]string{"tenant", "verify"}, "mended from the local copy", old+" cannot be restored", "it cannot be claimed", "0 of 2")
	want(t, l.Stop(syscall.SIGTERM), nil)
	l.Serve()
	contains(t, l.Do("status"), "warning: acme@notes", old, "error: evicted@notes", "does not match its checksum")
	contains(t, l.Do("tenant", "list"), "lost", "warning: acme", "warning: evicted")
	contains(t, l.Do("tenant", "snapshots", "acme"), "damaged")
	l.AwaitMetric(`sync_damaged_tenants{pool_id="notes"} 2`)
	b := dashboardBrowser(t, strings.TrimSpace(l.Do("dashboard")))
	b.hasText("#fault-list", "evicted@notes")
	b.hasText("#tenant-list", "Damaged")
	b.saveScreenshots("damage", 1280)

	l.fails([]string{"tenant", "restore", "acme", old}, "damaged")
	want(t, l.read("acme", "note"), ok("new"))
	l.Do("tenant", "delete-snapshot", "acme", old)
	contains(t, l.Do("tenant", "verify", "acme"), "sound")
	l.refused("evicted/claim", http.StatusBadGateway, "snapshot_damaged")
	l.Do("tenant", "claim", "evicted", "--start-empty")
	want(t, l.read("evicted", "note").Status, http.StatusNotFound)
}

func TestTenantsKeepWhatTheyWroteWhileTheSinksDiskWasAway(t *testing.T) {
	t.Parallel()
	l, sink := onDirectory(t)
	l.Serve()
	for _, note := range []string{"one", "two", "three"} {
		l.session("acme", note)
	}
	want(t, l.Stop(syscall.SIGTERM), nil)

	testenv.Check(t, os.Rename(sink, sink+".unmounted"))
	l.Serve()
	l.session("acme", "newest")
	l.setCapacity("maxBytes: 1, minStateAge: 0s")
	l.Do("cache", "evict")
	want(t, l.Stop(syscall.SIGTERM), nil)
	log := l.Output()

	testenv.Check(t, os.RemoveAll(sink))
	testenv.Check(t, os.Rename(sink+".unmounted", sink))
	l.Serve()
	l.awaitEviction("acme")
	l.setCapacity("")
	want(t, l.read("acme", "note"), ok("newest"))
	want(t, l.snapshots("acme")[0].Current, true)
	contains(t, log, "sink is not the one that it had")
}

func TestLostSinkIsFilledAgainOnceItsSuccessorIsAccepted(t *testing.T) {
	t.Parallel()
	l, sink := onDirectory(t)
	l.Serve()
	l.session("acme", "kept")
	testenv.Check(t, os.RemoveAll(sink))
	l.setCapacity("maxBytes: 1, minStateAge: 0s")
	contains(t, l.Do("cache", "evict"), "evicted 0")
	contains(t, l.Do("status"), "dormouse pool accept-sink notes")
	l.AwaitMetric(`sink_replaced{pool_id="notes"} 1`)

	l.Do("pool", "accept-sink", "notes")
	l.awaitEviction("acme")
	want(t, l.successor().read("acme", "note"), ok("kept"))
}
