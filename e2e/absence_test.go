package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

func TestWorkloadsFolderThatIsAwayEndsNoClaim(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+noWarm)
	l.Serve()
	container, folder := l.tenant("claim", "acme").ContainerID, filepath.Dir(l.WorkloadFile())
	testenv.Check(t, os.Rename(folder, folder+".away"))
	l.AwaitLog("folder is missing")
	want(t, l.Stop(syscall.SIGTERM), nil)
	l.Serve()
	contains(t, l.Do("status"), "folder is missing", "stays in force")
	want(t, l.put("acme", "note", "while it is away"), ok(""))
	testenv.Check(t, os.Rename(folder+".away", folder))
	want(t, l.tenant("status", "acme").ContainerID, container)
}

func TestTenantIsServedAndTheServerStopsWhileItsDirectorySinkHangs(t *testing.T) {
	t.Parallel()
	nas := testenv.XFS(t)
	l := newTenantServer(t, asProcess(t)+byHost+noWarm+"sync: {sink: {path: "+nas+"}}")
	l.SetSettings("snapshot_timeout: 1s")
	l.Serve()
	l.Claim("acme")
	l.Sync("acme")

	thaw := testenv.Freeze(t, nas)
	want(t, l.put("acme", "note", "only here"), ok(""))
	want(t, l.API(http.MethodPost, "/api/v1/tenants/acme/release", `{"sync": false}`).Status, http.StatusOK)
	testenv.Eventually(t, "the upload has begun", func() bool { return l.status("acme").SyncStatus.Transfer != nil })
	want(t, l.read("acme", "note"), ok("only here"))
	l.Do("status")
	stopped := make(chan error, 1)
	go func() { stopped <- l.Stop(syscall.SIGTERM) }()
	l.AwaitLog("stopped")

	// The kernel keeps a process for as long as one of its threads waits for a frozen filesystem.
	thaw()
	want(t, <-stopped, nil)
	l.Serve()
	l.Sync("acme")
	want(t, l.inSink("acme")["note"] != "", true)
}
