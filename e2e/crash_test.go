package e2e

import (
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

// requestFilter picks out a request to the sink.
type requestFilter func(*http.Request) bool

// nth aims at the nth request that has the method, and part in its URL.
func nth(n int64, method, part string) requestFilter {
	var seen atomic.Int64
	return func(r *http.Request) bool {
		return r.Method == method && strings.Contains(r.URL.String(), part) && seen.Add(1) == n
	}
}

// killDuring posts to a tenant's route, and kills the server while it waits for the answer
// to the first request that hit picks out. The sink has carried that one out if applied is set.
func (l *tenantServer) killDuring(route string, s3 *s3server.Server, hit requestFilter, applied bool) {
	l.t.Helper()
	var one sync.Mutex // no other request begins between the choice and the kill
	server := l.Daemon
	s3.Intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		one.Lock()
		defer one.Unlock()
		if !server.Exited() && hit(r) {
			if applied {
				s3.Respond(httptest.NewRecorder(), r)
			}
			_ = server.Stop(syscall.SIGKILL)
		}
		return server.Exited()
	})
	defer s3.Intercept(nil)
	testenv.Eventually(l.t, route+" has made the request that is aimed at", func() bool {
		answer := l.API(http.MethodPost, "/api/v1/tenants/"+route, "")
		if answer.Status > http.StatusOK {
			l.t.Fatalf("%s: %+v", route, answer)
		}
		return answer.Status == 0
	})
	testenv.Eventually(l.t, "the server has ended", server.Exited)
}

func TestKillDuringUploadOrPruneLeavesAWholeSnapshot(t *testing.T) {
	pruning := func(r *http.Request) bool {
		return r.URL.Query().Has("delete") || r.Method == http.MethodDelete && strings.Contains(r.URL.Path, "/tenants/acme/")
	}
	for name, test := range map[string]struct {
		hit                requestFilter
		applied, committed bool
	}{
		"between packs":             {nth(2, http.MethodPut, "/packs/"), false, false},
		"after the manifest":        {nth(1, http.MethodPut, "/manifests/"), true, false},
		"unaware that a head moved": {nth(1, http.MethodPut, "/notes/head"), true, true},
		"before the prune deletes":  {pruning, false, true},
		"after the prune deletes":   {pruning, true, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s3 := s3server.Start(t)
			l := newTenantServer(t, asProcess(t)+byHost+noWarm+syncTo(s3, "retention: 1"))
			l.Serve()
			state := l.Claim("acme")
			writeNoise(t, state, "constant", mib)
			lastGood := writeNoise(t, state, "changing", 5*mib)
			l.Sync("acme")
			latest := writeNoise(t, state, "changing", 9*mib)

			l.killDuring("acme/sync", s3, test.hit, test.applied)
			if test.committed {
				lastGood = latest
			}
			wantTree(t, l.inSink("acme"), lastGood)

			l.Serve()
			wantTree(t, readTree(t, l.Claim("acme")), latest)
			latest = writeNoise(t, state, "after", 100)
			l.Release("acme")
			wantTree(t, l.inSink("acme"), latest)
			want(t, len(l.snapshots("acme")), 1) // none is aside: it knows its own commit
			want(t, len(keysIn(t, s3, "tenants/acme/.dormouse/notes/manifests/")), 1)
		})
	}
}

func TestKillDuringRestoreLeavesNoPartOfIt(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	first := onS3(t, s3)
	first.Serve()
	files := writeNoise(t, first.Claim("acme"), "noise", 20*mib)
	first.Release("acme")

	l := first.successor()
	l.killDuring("acme/claim", s3, nth(int64(len(keysIn(t, s3, "tenants/acme/.dormouse/notes/packs/"))), http.MethodGet, "/packs/"), false)
	want(t, entriesIn(t, l.Data("scratch")), 1)
	want(t, exists(l.localCopy("acme")), false)

	l.Serve()
	want(t, entriesIn(t, l.Data("scratch")), 0)
	wantTree(t, readTree(t, l.Claim("acme")), files)
}

func TestKillDuringEvictionLeavesNoPartOfTheCopy(t *testing.T) {
	t.Parallel()
	l := onS3(t, s3server.Start(t))
	l.Serve()
	state := l.Claim("acme")
	for i := range 3000 {
		writeFile(t, state, strconv.Itoa(i), strconv.Itoa(i))
	}
	files := readTree(t, state)

	// Deleting takes some tens of milliseconds, which a busy machine may let us miss.
	testenv.Eventually(t, "a kill has hit the deleting", func() bool {
		l.Release("acme")
		l.SetSettings("cache: {capacity: {maxBytes: 1, minStateAge: 0s}}")
		testenv.Eventually(t, "the eviction has begun", func() bool {
			for range 100_000 { // with no pause between looks
				if !exists(filepath.Join(l.localCopy("acme"), "0")) {
					_ = l.Stop(syscall.SIGKILL)
					return true
				}
			}
			return false
		})
		hit := entriesIn(t, l.Data("scratch")) > 0
		want(t, exists(l.localCopy("acme")), false)

		l.SetSettings("")
		l.Serve()
		want(t, entriesIn(t, l.Data("scratch")), 0)
		wantTree(t, readTree(t, l.Claim("acme")), files)
		return hit
	})
}

func TestKillDuringFreezeLeavesNoContainerPaused(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	// With no room for a copy of the busy file, it is uploaded during the freeze, and since it
	// is more than the upload's buffers hold, the freeze lasts for as long as the sink holds a request.
	l := onVolume(t, testenv.Tmpfs(t, 48*mib), onDocker(t)+"command: [-churn, '31000000']\n"+byHost+noWarm+syncTo(s3, ""))
	l.Serve()
	l.Claim("acme")
	container := l.status("acme").ContainerID
	l.killDuring("acme/sync", s3, func(r *http.Request) bool {
		if r.Method != http.MethodPut || !exists(l.Data("containers", container, "frozen")) {
			return false
		}
		paused, _ := exec.Command("docker", "inspect", "--format", "{{.State.Paused}}", container).Output() // a failure is a miss
		return string(paused) == "true\n"
	}, false)
	want(t, l.docker.State(t, container), "paused")

	l.Serve()
	testenv.Eventually(t, "it runs again, with no request", func() bool { return l.docker.State(t, container) == "running" })
	want(t, l.status("acme").ContainerID, container)
	want(t, l.put("acme", "note", "kept"), ok(""))
	want(t, l.Sync("acme").FrozenSeconds > 0, true)
	want(t, l.docker.State(t, container), "running")
}
