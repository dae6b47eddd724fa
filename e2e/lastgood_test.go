package e2e

import (
	"net/http"
	"os"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

func TestMistakeInAWorkloadEndsNoClaimAtARestart(t *testing.T) {
	t.Parallel()
	l, mistaken := newTenantServer(t, asProcess(t)+byHost), asProcess(t)+byHost+"pool: {max_sise: 3}"
	l.Serve()
	container := l.tenant("claim", "acme").ContainerID
	l.SetWorkload(mistaken)
	for range 2 {
		want(t, l.Stop(syscall.SIGTERM), nil)
		l.Serve()
		want(t, l.tenant("status", "acme").ContainerID, container)
		contains(t, l.Do("status"), `did you mean "max_size"?`, "last good version")
	}

	// What has been deleted does not come back under its name.
	testenv.Check(t, os.Remove(l.WorkloadFile()))
	testenv.Eventually(t, "the pool is gone", func() bool { return l.Pool().ID == "" })
	want(t, l.Stop(syscall.SIGTERM), nil)
	l.SetWorkload(mistaken)
	l.Serve()
	want(t, l.API(http.MethodGet, "/api/v1/pools/notes", "").Status, http.StatusNotFound)
}
