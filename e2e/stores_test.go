package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pg"
	"dormouse/internal/testenv/pools"
	"dormouse/internal/testenv/s3server"
)

// inStore is a workload whose sink is a bucket, with more of the sink's keys.
func inStore(t *testing.T, bucket config.Sink, more string) string {
	t.Helper()
	sink := strings.TrimSuffix(pools.S3(bucket), "}") + ", " + more + "}"
	return asProcess(t) + byHost + noWarm + "sync: {retention: 1, sink: " + sink + "}\n"
}

func (l *tenantServer) awaitStatus(text string, present bool) {
	l.t.Helper()
	testenv.Eventually(l.t, "status changes about "+text, func() bool { return strings.Contains(l.Do("status"), text) == present })
}

func TestStoreThatLosesRacesIsNamedAndCanBeUsedAlone(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	s3.LoseRaces("If-None-Match", "If-Match")
	l := newTenantServer(t, inStore(t, s3.Settings(), ""))
	l.SetSettings("backup_sink: " + pools.S3(s3.Settings()))
	l.fails([]string{"check"}, "the workload notes: sync.sink", "loses races", "conditional_writes: false")
	want(t, len(s3.Keys()), 0)

	l.Serve()
	l.AwaitLog("loses races")
	l.awaitStatus("loses races", true)
	lacks(t, l.Do("status"), "backup_sink")

	l.SetWorkload(inStore(t, s3.Settings(), "conditional_writes: false"))
	contains(t, l.Do("check"), "No faults")
	l.awaitStatus("loses races", false)
	l.Claim("acme")
	want(t, l.put("acme", "note", "kept"), ok(""))
	l.Release("acme")
	wantTree(t, l.inSink("acme"), readTree(t, l.localCopy("acme")))
}

func TestServerStartsBeforeItsStoreRespondsAndNoticesARepair(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	started := make(chan struct{})
	var repaired atomic.Bool
	s3.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		select {
		case <-started:
		case <-r.Context().Done():
		}
		return !repaired.Load() && s3server.Refuse(w, r, http.StatusNotFound, "NoSuchBucket", "")
	})
	l := newTenantServer(t, inStore(t, s3.Settings(), ""))
	l.SetSettings("backup_sink: " + pools.S3(s3.Settings()))
	l.Serve()
	close(started)
	l.awaitStatus("sync.sink: "+s3.URL+"/dormouse/: the store answered 404 NoSuchBucket", true)
	l.awaitStatus("backup_sink: "+s3.URL+"/dormouse/: the store answered 404 NoSuchBucket", true)

	repaired.Store(true)
	l.awaitStatus("NoSuchBucket", false)
}

func TestStateStaysSyncedWhenConditionalWritesAreTurnedOff(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	l := newTenantServer(t, inStore(t, s3.Settings(), ""))
	l.Serve()
	l.Claim("acme")
	want(t, l.put("acme", "note", "kept"), ok(""))
	l.Release("acme")
	want(t, l.Stop(syscall.SIGTERM), nil)

	s3.SetDown(true) // so that it could not sync again unnoticed
	l.SetWorkload(inStore(t, s3.Settings(), "conditional_writes: false"))
	l.Serve()
	contains(t, l.Do("cache", "list"), "acme")
	lacks(t, l.Do("cache", "list"), "unsynced")

	s3.SetDown(false)
	l.evict("acme")
	l.setCapacity("")
	want(t, l.read("acme", "note"), ok("kept"))
	want(t, len(l.snapshots("acme")), 1)
}

func TestClusterRefusesToDoWithoutConditionalWrites(t *testing.T) {
	t.Parallel()
	const refusal = "a cluster cannot use conditional_writes: false"
	l := newTenantServer(t, inStore(t, s3server.Start(t).Settings(), "conditional_writes: false"))
	l.SetSettings(fmt.Sprintf("peer: 127.0.0.1:%d\nbackup_interval: 0s\ndatabase: %q", testenv.FreePort(t), pg.Database(t)))
	l.fails([]string{"check"}, refusal)
	l.fails([]string{"check", l.WorkloadFile()}, refusal)
	l.Serve()
	l.AwaitLog(refusal)
	contains(t, l.Do("status"), refusal, "the file is skipped")
	l.fails([]string{"tenant", "claim", "acme"})
}

func TestCheckDoesNotMakeASinksDirectory(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "unmounted")
	l := newTenantServer(t, asProcess(t)+byHost+"sync: {sink: {path: "+dir+"}}")
	l.SetSettings("backup_sink: {path: " + dir + "}")
	l.Do("check")
	want(t, exists(dir), false)

	testenv.Check(t, os.Symlink("nowhere", dir))
	contains(t, l.Do("check"), "warning", "sync.sink", "backup_sink", "mount or make it")
}

func TestCheckSaysThatAStoreWithoutKeysWasNotChecked(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+"sync: {sink: {bucket: b, endpoint: '"+s3server.Start(t).URL+"'}}")
	contains(t, l.Do("check"), "warning", "set access_key_id", "the store was not checked", "No faults in what was checked")
}
