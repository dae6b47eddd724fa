package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/api"
	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
	"dormouse/internal/testenv/s3server"
)

func TestNewInstallationServesEveryTenantOfItsSink(t *testing.T) {
	for _, kind := range []string{"s3", "dir"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			sink := fmt.Sprintf("{path: %q}", t.TempDir())
			if kind == "s3" {
				sink = pools.S3(s3server.Start(t).Settings())
			}
			l := newTenantServer(t, asProcess(t)+byHost+"sync: {sink: "+sink+", policy: {interval: 1s}}")
			l.Serve()
			tenants := []string{"released", "synced", "scheduled"}
			for _, tenant := range tenants {
				l.Claim(tenant)
				want(t, l.put(tenant, "note", tenant), ok(""))
			}
			l.Release("released")
			l.Sync("synced")
			testenv.Eventually(t, "the schedule has caught up", func() bool {
				history := l.snapshots("scheduled")
				return len(history) > 0 && history[0].Reason == "interval" && history[0].SizeBytes > 0
			})
			_ = l.Stop(syscall.SIGKILL)

			next := l.successor()
			for _, tenant := range tenants {
				want(t, next.read(tenant, "note"), ok(tenant))
				want(t, string(next.status(tenant).State), "claimed")
			}
			wantTree(t, next.inSink("released"), readTree(t, l.localCopy("released")))
			want(t, next.read("stranger", "note").Status, http.StatusNotFound)
			next.AwaitMetric(`restores_total{pool_id="notes"} 3`)
		})
	}
}

func TestTenantWorksWhileItsSinkIsDownAndCatchesUp(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	l := onS3(t, s3)
	l.SetSettings("snapshot_timeout: 100ms")
	l.Serve()
	l.Claim("acme")
	want(t, l.put("acme", "before", "the outage"), ok(""))
	good := l.Sync("acme").SnapshotID

	s3.SetDown(true)
	want(t, l.put("acme", "during", "the outage"), ok(""))
	l.refused("acme/release", http.StatusServiceUnavailable, "sink_unavailable")
	latest := readTree(t, l.localCopy("acme"))
	isFailing := func() {
		t.Helper()
		var status *api.SyncStatus
		testenv.Eventually(t, "its status says so", func() bool {
			status = l.status("acme").SyncStatus
			return status.State == store.SyncFailing
		})
		want(t, status.SnapshotID, string(good))
		want(t, status.PendingCount, 1)
		want(t, len(status.Errors) > 0 && !status.LastSyncAt.IsZero() && !status.RetryAt.IsZero(), true)
		contains(t, l.Do("tenant", "status", "acme"), "failing, 1 pending", "warning: acme")
		l.AwaitMetric(`sync_tenants{pool_id="notes",state="error"} 1`)
		l.AwaitMetric(`sync_pending_paths{pool_id="notes"} 1`)
	}
	isFailing()

	want(t, l.Stop(syscall.SIGTERM), nil)
	l.SetSettings("cache: {capacity: {maxBytes: 1, minStateAge: 0s}}")
	l.Serve()
	isFailing()
	contains(t, l.Do("cache", "evict"), "evicted 0")
	contains(t, l.Do("cache", "list"), "unsynced")
	wantTree(t, readTree(t, l.localCopy("acme")), latest)
	want(t, l.read("acme", "during"), ok("the outage"))
	l.refused("stranger/claim", http.StatusServiceUnavailable, "sink_unavailable")

	s3.SetDown(false)
	testenv.Eventually(t, "a retry gets through", func() bool { return l.status("acme").SyncStatus.State == store.Synced })
	l.AwaitMetric(`sync_tenants{pool_id="notes",state="error"} 0`)
	l.AwaitMetric(`sync_pending_paths{pool_id="notes"} 0`)
	wantTree(t, l.inSink("acme"), latest)
}

func TestStoreThatIgnoresConditionalWritesGetsNoSnapshot(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	s3.IgnoreConditions(true)
	l := onS3(t, s3)
	l.SetSettings("cache: {capacity: {minStateAge: 0s}}")
	l.Serve()
	l.Claim("acme")
	want(t, l.put("acme", "note", "kept"), ok(""))

	l.refused("acme/sync", http.StatusBadGateway, "sink_unconditional")
	l.refused("acme/release", http.StatusBadGateway, "sink_unconditional")
	contains(t, l.Do("tenant", "status", "acme"), "warning: acme", "conditional")
	contains(t, l.Do("cache", "list"), "unsynced")
	want(t, len(l.snapshots("acme")), 0)
	want(t, l.read("acme", "note"), ok("kept"))
}

func TestDatabaseComesBackFromItsBackupInASink(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	l := onS3(t, s3)
	l.SetSettings("backup_sink: " + pools.S3(s3.Settings()))
	l.Serve()
	l.Claim("acme")
	want(t, l.put("acme", "note", "kept"), ok(""))
	l.Release("acme")
	l.Do("cache", "pin", "acme") // which only the database knows
	var backup api.Backup
	testenv.Check(t, json.Unmarshal([]byte(l.Do("backup", "--json")), &backup))
	keys := keysIn(t, s3, "backups/.dormouse/database/")
	want(t, len(keys) > 0 && keys[len(keys)-1] == backup.Key, true)

	s3.SetDown(true)
	l.fails([]string{"backup"}, strings.TrimPrefix(s3.URL, "http://"))
	s3.SetDown(false)
	_ = l.Stop(syscall.SIGKILL)

	next := onS3(t, s3)
	testenv.Check(t, os.Mkdir(next.Data(), 0o700))
	writeFile(t, next.Data(), "dormouse.db", fromBucket(t, s3, "/"+backup.Key))
	next.Serve()
	want(t, next.read("acme", "note"), ok("kept"))
	contains(t, next.Do("cache", "list"), "pinned")
}
