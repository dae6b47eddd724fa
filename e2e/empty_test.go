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

func TestTenantWhoseSyncsAllFailedDoesNotStartEmptyOnANewMachine(t *testing.T) {
	t.Parallel()
	l, sink := onDirectory(t)
	l.Serve()
	l.session("synced", "safe")
	l.Claim("acme")
	want(t, l.put("acme", "note", "never uploaded"), ok(""))
	// A file in the place of the folder fails every snapshot of this tenant, and nothing else.
	obstacle := filepath.Join(sink, "tenants", "acme", ".dormouse", "notes")
	testenv.Check(t, os.MkdirAll(obstacle, 0o700))
	writeFile(t, obstacle, "manifests", "")
	l.refused("acme/sync", http.StatusServiceUnavailable, "sink_unavailable")
	_ = l.Stop(syscall.SIGKILL)
	testenv.Check(t, os.RemoveAll(obstacle))

	next := l.successor()
	want(t, next.status("synced").SyncStatus.FoundInSink, true)
	want(t, next.status("acme").SyncStatus.FoundInSink, false)
	want(t, strings.Count(next.Do("tenant", "list"), "in the sink"), 1)
	next.refused("acme/sync", http.StatusBadGateway, "snapshots_lost")
	contains(t, next.refused("acme/claim", http.StatusBadGateway, "snapshots_lost").Message, "no snapshot", "--start-empty")
	want(t, next.read("acme", "note").Status, http.StatusBadGateway)

	next.Do("tenant", "claim", "synced", "--start-empty")
	want(t, next.read("synced", "note"), ok("safe"))
	next.Do("tenant", "claim", "acme", "--start-empty")
	want(t, next.put("acme", "note", "anew"), ok(""))
	next.Release("acme")
	contains(t, next.Do("tenant", "verify"), "2 of 2")
}

func TestRenamedWorkloadStartsNoTenantEmpty(t *testing.T) {
	t.Parallel()
	workload := asProcess(t) + noWarm + "route: {host: '{tenant}.notes.example.com', tenants: any}\n"
	l := newTenantServer(t, workload)
	l.Serve()
	files := map[string]tree{}
	for _, tenant := range []string{"evicted", "cached"} {
		l.session(tenant, tenant)
		files[tenant] = readTree(t, l.localCopy(tenant))
		if tenant == "evicted" {
			l.evict(tenant)
			l.setCapacity("")
		}
	}
	renamed := filepath.Join(filepath.Dir(l.WorkloadFile()), "memos.yaml")
	testenv.Check(t, os.Rename(l.WorkloadFile(), renamed))
	testenv.Eventually(t, "the new pool is there", func() bool { return l.API(http.MethodGet, "/api/v1/pools/memos", "").Status == http.StatusOK })
	isHeldBack := func() {
		t.Helper()
		for tenant, tree := range files {
			want(t, l.read(tenant, "note").Status, http.StatusBadGateway)
			wantTree(t, l.export(tenant), tree)
		}
		contains(t, l.Do("status"), "the pool notes", `add "id: notes"`)
	}
	isHeldBack()
	want(t, l.put("newcomer", "note", "welcome"), ok(""))
	want(t, l.Stop(syscall.SIGTERM), nil)
	l.Serve()
	isHeldBack()

	want(t, l.Stop(syscall.SIGTERM), nil)
	writeFile(t, filepath.Dir(renamed), "memos.yaml", workload+"id: notes\n")
	l.Serve()
	for tenant := range files {
		want(t, l.read(tenant, "note"), ok(tenant))
	}
	want(t, l.read("newcomer", "note").Status, http.StatusBadGateway)
}

func TestMappingThatMatchesNothingTakesNoEmptySnapshot(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.Serve()
	l.session("acme", "kept")
	good := l.snapshots("acme")[0].ID
	l.SetWorkload(asProcess(t) + byHost + noWarm + "sync: {mappings: [{path: dta}]}")
	testenv.Eventually(t, "the new mapping has been tried", func() bool {
		return len(l.status("acme").SyncStatus.Errors) > 0 || l.snapshots("acme")[0].ID != good
	})
	want(t, l.snapshots("acme")[0].ID, good)
	contains(t, l.refused("acme/sync", http.StatusConflict, "nothing_mapped").Message, `"note"`, "sync.mappings")
	contains(t, l.Do("status"), "warning", "no mapping matches")
	l.setCapacity("maxBytes: 1, minStateAge: 0s")
	contains(t, l.Do("cache", "evict"), "evicted 0")
	want(t, l.read("acme", "note"), ok("kept"))
}

func TestUpgradeThatKeepsCrashingDoesNotPushOutTheLastGoodSnapshot(t *testing.T) {
	t.Parallel()
	const rest = byHost + noWarm + "sync: {retention: 2}\n"
	l := newTenantServer(t, asProcess(t)+rest)
	l.Serve()
	l.session("acme", "good")
	good := l.snapshots("acme")[0].ID
	want(t, l.Stop(syscall.SIGTERM), nil)

	l.SetWorkload(fmt.Sprintf("provider: process\ncommand: [sh, -c, %q]\n", `echo migrated >>"$STATE_DIR/note"; exit 1`) + rest)
	l.Serve()
	for range 4 {
		l.refused("acme/claim", http.StatusBadGateway, "service_exited")
		testenv.Eventually(t, "the container is gone", func() bool { return exists(l.localCopy("acme")) })
		l.Sync("acme")
	}
	history := l.snapshots("acme")
	want(t, history[len(history)-1].ID, good)
	want(t, len(history), 3)

	l.Do("tenant", "restore", "acme", string(good))
	note, err := os.ReadFile(filepath.Join(l.localCopy("acme"), "note"))
	testenv.Check(t, err)
	want(t, string(note), "good")
}

func TestNamedSnapshotIsKeptUntilItIsDeleted(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+noWarm+"sync: {retention: 1}\n")
	l.Serve()
	dir := l.Claim("acme")
	named := writeNoise(t, dir, "note", 10)
	contains(t, l.Do("tenant", "sync", "acme", "--name", "v1.0"), "named v1.0")
	l.Do("tenant", "sync", "acme", "--name", "also")
	for range 3 {
		writeNoise(t, dir, "note", 10)
		l.Sync("acme")
	}
	l.fails([]string{"tenant", "sync", "acme", "--name", "v1.0"}, "choose another")
	l.fails([]string{"tenant", "sync", "acme", "--name", "../x"}, "letters, digits")
	contains(t, l.Do("tenant", "snapshots", "acme"), "named v1.0", "named also")
	want(t, len(l.snapshots("acme")), 3)

	l.Do("tenant", "delete-snapshot", "acme", "also")
	wantTree(t, l.export("acme", "--snapshot", "v1.0"), named)
	l.Do("tenant", "restore", "acme", "v1.0")
	wantTree(t, l.export("acme"), named)
	l.fails([]string{"tenant", "delete-snapshot", "acme", string(l.snapshots("acme")[0].ID)}, "current")
}
