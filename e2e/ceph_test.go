package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"dormouse/internal/api"
	"dormouse/internal/store"
	"dormouse/internal/testenv/ceph"
	"dormouse/internal/testenv/pools"
)

// writeHistory gives acme three snapshots, of which retention keeps the last, and releases it.
func (l *tenantServer) writeHistory() {
	l.t.Helper()
	l.Claim("acme")
	for _, note := range []string{"first", "second"} {
		want(l.t, l.put("acme", "note", note), ok(""))
		l.Sync("acme")
	}
	want(l.t, l.put("acme", "note", "third"), ok(""))
	l.Release("acme")
	wantTree(l.t, l.inSink("acme"), readTree(l.t, l.localCopy("acme")))
}

func TestVersionedBucketKeepsNothingThatIsPrunedOrDeleted(t *testing.T) {
	t.Parallel()
	bucket := ceph.NewBucket(t)
	bucket.SetVersioning(types.BucketVersioningStatusEnabled)
	l := newTenantServer(t, inStore(t, bucket.Settings, ""))
	l.fails([]string{"check"}, "versioning", "conditional_writes: false")
	want(t, len(bucket.Versions("")), 0)

	l.SetWorkload(inStore(t, bucket.Settings, "conditional_writes: false"))
	l.Serve()
	l.writeHistory()
	want(t, len(bucket.Versions("tenants/acme/.dormouse/notes/head")), 1)
	want(t, len(bucket.Versions("tenants/acme/.dormouse/notes/manifests/")), 1)
	want(t, len(bucket.Versions("tenants/acme/.dormouse/notes/packs/")), 1)

	lacks(t, l.Do("tenant", "delete", "acme"), "warning")
	lacks(t, strings.Join(bucket.Versions(""), "\n"), "acme")

	bucket.Deny("s3:DeleteObjectVersion")
	l.writeHistory()
	l.AwaitLog("s3:DeleteObjectVersion")
	contains(t, l.Do("tenant", "delete", "acme"), "warning", "old versions remain", "s3:DeleteObjectVersion")
	lacks(t, l.Do("tenant", "list"), "acme")
}

func TestTenantInABucketWithObjectLockIsDeletedWithAWarning(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, inStore(t, ceph.NewLockedBucket(t).Settings, "conditional_writes: false"))
	l.Serve()
	l.writeHistory()
	lacks(t, l.Output(), "cannot prune")
	contains(t, l.Do("tenant", "delete", "acme"), "warning", "Object Lock")
	l.Claim("acme")
	want(t, len(l.snapshots("acme")), 0)
}

func TestVersionedBucketKeepsNoDroppedBackup(t *testing.T) {
	t.Parallel()
	bucket := ceph.NewBucket(t)
	bucket.SetVersioning(types.BucketVersioningStatusEnabled)
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.SetSettings("backup_sink: " + pools.S3(bucket.Settings))
	contains(t, l.Do("check"), "No faults")
	l.Serve()
	for range store.BackupsKept + 2 {
		pools.Call[api.Backup](l.Server, http.MethodPost, "/backup")
	}
	want(t, len(bucket.Versions("backups/.dormouse/database/dormouse-")), store.BackupsKept)
}
