package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/api"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
	"dormouse/provider"
)

const byHost = "route: {host: '{tenant}.notes.example.com'}\n"

// tenantServer is a server whose workload is the test app.
type tenantServer struct {
	*pools.Server
	t      *testing.T
	docker testenv.Docker
}

func onDocker(t *testing.T) string {
	t.Helper()
	return "image: " + appImage(t) + "\n"
}

func asProcess(t *testing.T) string {
	t.Helper()
	return fmt.Sprintf("provider: process\ncommand: [%q]\n", suite.App(t))
}

// newTenantServer prepares a server. It is not started yet.
func newTenantServer(t *testing.T, workload string) *tenantServer {
	t.Helper()
	return &tenantServer{Server: pools.With(t, suite.NewServer(t, ""), workload), t: t}
}

func (l *tenantServer) tenant(args ...string) (tenant api.Tenant) {
	l.t.Helper()
	testenv.Check(l.t, json.Unmarshal([]byte(l.Do(slices.Concat([]string{"tenant"}, args, []string{"--json"})...)), &tenant))
	return tenant
}

func (l *tenantServer) awaitTenant(id, state string) {
	l.t.Helper()
	testenv.Eventually(l.t, id+" is "+state, func() bool { return string(l.tenant("status", id).State) == state })
}

func (l *tenantServer) put(tenant, name, text string) testenv.Answer {
	return l.Request(http.MethodPut, tenant+".notes.example.com", "/files/"+name, text)
}

func (l *tenantServer) read(tenant, name string) testenv.Answer {
	return l.Request(http.MethodGet, tenant+".notes.example.com", "/files/"+name, "")
}

func ok(body string) testenv.Answer { return testenv.Answer{Status: http.StatusOK, Body: body} }

// containers lists the installation's containers, as the engine has them.
func (l *tenantServer) containers() []string {
	l.t.Helper()
	return strings.Fields(l.docker.Do(l.t, "ps", "--all", "--format", "{{.Names}}", "--filter", "label="+provider.InstallationLabel+"="+l.Installation()))
}

func TestTenantKeepsItsFilesThroughSleepReleaseAndRestart(t *testing.T) {
	for engine, runs := range map[string]func(*testing.T) string{"docker": onDocker, "process": asProcess} {
		for _, depth := range []string{"created", "gated", "running"} {
			t.Run(engine+" "+depth, func(t *testing.T) {
				t.Parallel()
				l := newTenantServer(t, runs(t)+byHost+"sleep: {idle_timeout: 1s, stop_method: pause}\npool: {warm: "+depth+"}")
				l.Serve()
				want(t, l.put("acme", "note", "x").Status, http.StatusNotFound)
				first := l.tenant("claim", "acme").ContainerID
				want(t, string(l.Pool().Depth), depth)
				want(t, l.put("acme", "note", "acme's"), ok(""))
				want(t, l.tenant("claim", "globex").ContainerID != first, true)
				want(t, l.read("globex", "note").Status, http.StatusNotFound)

				l.AwaitState("acme@notes", "napping")
				want(t, l.Stop(syscall.SIGTERM), nil)
				l.Serve()
				want(t, l.read("acme", "note"), ok("acme's"))
				want(t, l.tenant("claim", "acme").ContainerID, first)

				want(t, string(l.tenant("release", "acme").State), "released")
				want(t, l.read("acme", "note"), ok("acme's"))
				want(t, l.tenant("status", "acme").ContainerID != first, true)
			})
		}
	}
}

func TestCrowdOfOneNewTenantGetsOneContainer(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, onDocker(t)+"route: {path: '/t/{tenant}', tenants: any}\npool: {min_size: 0, max_size: 1}")
	l.Serve()
	var crowd sync.WaitGroup
	for range 100 {
		crowd.Go(func() {
			if got := l.Request(http.MethodPost, "any.example.com", "/t/acme/a?b", "c"); got != ok("POST /a?b c") {
				t.Errorf("got %+v", got)
			}
		})
	}
	crowd.Wait()
	want(t, len(l.containers()), 1)

	full := l.Request(http.MethodGet, "any.example.com", "/t/globex/", "")
	want(t, full.Status, http.StatusServiceUnavailable)
	contains(t, full.Body, "pool_full")
}

func TestContainersAreConfinedAndApart(t *testing.T) {
	t.Parallel()
	image := suite.AppImage(t)
	image.Name, image.Write = "unprivileged", map[string]string{"/etc/passwd": accounts}
	image.Changes = append(image.Changes, "USER postgres", "ENV PORT=8080", "EXPOSE 8080", "LABEL proxy.aliases=smuggled")
	l := newTenantServer(t, "image: "+suite.Image(t, image)+`
route: {header: X-Tenant, port: 8080}
deploy: {resources: {limits: {cpus: 0.5, memory: 64m, pids: 64}}}
pool: {min_size: 0}`)
	l.Serve()
	acme, globex := l.tenant("claim", "acme").ContainerID, l.tenant("claim", "globex").ContainerID
	want(t, l.docker.Inspect(t, acme, "{{.HostConfig.NanoCpus}} {{.HostConfig.Memory}} {{.HostConfig.PidsLimit}}"), "500000000 67108864 64")
	contains(t, l.docker.Inspect(t, acme, "{{.Config.Labels}}"),
		"dormouse.managed:true", "dormouse.container-id:"+acme, "dormouse.pool-id:notes", "dormouse.workload-id:notes", "dormouse.created-at:20")

	req, err := http.NewRequestWithContext(t.Context(), http.MethodPut, "http://"+l.HTTP+"/files/note", strings.NewReader("private"))
	testenv.Check(t, err)
	req.Header.Set("X-Tenant", "acme")
	want(t, testenv.Send(req), ok(""))
	want(t, l.Do("tenant", "read", "acme", "note"), "private")
	info, err := os.Stat(filepath.Join(l.Dir, "data", "containers", acme, "volumes", "state", "note"))
	testenv.Check(t, err)
	want(t, info.Sys().(*syscall.Stat_t).Uid, 999)

	address := l.docker.Inspect(t, globex, "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}:8080")
	l.Do("tenant", "exec", "globex", "--", "/app", "dial", address)

	// The engine rewrites its firewall for each network that it makes, and no gap may open.
	knocked := make(chan bool)
	go func() {
		_, reached := l.Try("tenant", "exec", "acme", "--", "/app", "dial", address)
		knocked <- reached
	}()
	for {
		select {
		case reached := <-knocked:
			want(t, reached, false)
			return
		default:
			network := testenv.Unique("passing")
			l.docker.Do(t, "network", "create", network)
			l.docker.Do(t, "network", "rm", network)
		}
	}
}

func TestTwoInstallationsLeaveEachOtherAlone(t *testing.T) {
	t.Parallel()
	first, second := newTenantServer(t, onDocker(t)+byHost), newTenantServer(t, onDocker(t)+byHost)
	first.Serve()
	container := first.tenant("claim", "acme").ContainerID
	second.Serve("--drain-on-exit")
	second.tenant("claim", "acme")
	want(t, second.put("acme", "note", "second's"), ok(""))
	want(t, second.Stop(syscall.SIGTERM), nil)

	want(t, len(second.containers()), 0)
	want(t, first.docker.State(t, container), "running")
	want(t, first.read("acme", "note").Status, http.StatusNotFound)
	second.Serve()
	want(t, second.read("acme", "note"), ok("second's"))
}

func TestUnmodifiedRedisIsAWorkload(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, "image: "+redisImage(t)+`
volumes: {state: {target: /data}}
pool: {min_idle: 1, file_idle_ttl_ms: 8000}
hooks:
  post_claim: [{command: [/redis-cli, -e, incr, claims]}]
  pre_release: [{command: [/redis-cli, -e, incr, releases]}]`)
	l.Serve()
	redis := func(args ...string) string {
		return strings.Join(strings.Fields(l.Do(append([]string{"tenant", "exec", "acme", "--", "/redis-cli"}, args...)...)), " ")
	}
	l.tenant("claim", "acme")
	want(t, redis("set", "note", "kept"), "OK")
	l.awaitTenant("acme", "released")
	l.AwaitMetric(`idle_reaper_expirations_total{pool_id="notes"} 1`)

	l.tenant("claim", "acme")
	want(t, redis("mget", "note", "claims", "releases"), "kept 2 1")
	contains(t, l.Do("tenant", "ls", "acme"), "appendonlydir")
}

func TestDeadOrRemovedContainerIsReplacedWithItsFiles(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, onDocker(t)+byHost)
	l.Serve()
	before := l.tenant("claim", "acme")
	want(t, l.put("acme", "note", "kept"), ok(""))
	for _, command := range [][]string{{"kill"}, {"rm", "--force"}} {
		old := l.tenant("status", "acme").ContainerID
		l.docker.Do(t, append(command, old)...)
		testenv.Eventually(t, "it is replaced", func() bool {
			now := l.tenant("status", "acme")
			return now.State == "claimed" && now.ContainerID != old
		})
		want(t, l.read("acme", "note"), ok("kept"))
	}
	want(t, l.tenant("status", "acme").ClaimedAt.Equal(before.ClaimedAt), true)
}

func TestLifetimeEndsOpenConnections(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	l := newTenantServer(t, asProcess(t)+byHost+"limits: {max_lifetime: 8s}")
	l.Serve()
	l.tenant("claim", "acme")
	want(t, l.put("acme", "note", "kept"), ok(""))
	want(t, l.Request(http.MethodGet, "acme.notes.example.com", "/hang", ""), testenv.Answer{Body: io.ErrUnexpectedEOF.Error()})

	for _, gone := range []testenv.Answer{l.read("acme", "note"), l.API(http.MethodPost, "/api/v1/tenants/acme/exec", `{"command": ["true"]}`)} {
		want(t, gone.Status, http.StatusGone)
		contains(t, gone.Body, `"code":"max_lifetime_exceeded"`, `"limitSeconds":8`)
	}
	b.open(urlOf(l.Server.Server, "acme.notes.example.com", "/"))
	contains(t, b.shows("This session has ended"), "the limit is 8s")
	b.fits("expired")

	l.tenant("claim", "acme")
	want(t, l.read("acme", "note"), ok("kept"))
}

func TestBrowserWaitsForAClaimOnTheLoadingPage(t *testing.T) {
	t.Parallel()
	b, gate := newBrowser(t), filepath.Join(t.TempDir(), "open")
	l := newTenantServer(t, fmt.Sprintf("provider: process\ncommand: [%q, -gate, %q]\nroute: {path: '/t/{tenant}', tenants: any}", suite.App(t), gate))
	l.Serve("--drain-timeout", "0")
	b.open(urlOf(l.Server.Server, "app.example.com", "/t/acme/page?q"))
	b.shows("Waking up")
	writeFile(t, "", gate, "")
	b.shows("GET /page?q")
}

func TestMissingProgramShowsInThePoolAndFailsTheClaim(t *testing.T) {
	for engine, runs := range map[string]func(*testing.T) string{"docker": onDocker, "process": asProcess} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			l := newTenantServer(t, runs(t)+"entrypoint: [no-such-program]\npool: {min_size: 0}")
			l.Serve()
			out, claimed := l.Try("tenant", "claim", "acme")
			want(t, claimed, false)
			for _, report := range []string{out, l.Do("status")} {
				contains(t, report, "its program cannot be found")
			}
		})
	}
}

func TestWorkloadFileIsFollowed(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost+"environment: {VERSION: one}")
	l.Serve()
	version := func() string { return l.Do("tenant", "exec", "acme", "--", "sh", "-c", "printf %s $VERSION") }
	l.tenant("claim", "acme")
	want(t, l.put("acme", "note", "kept"), ok(""))

	l.SetWorkload(asProcess(t) + byHost + "pool: {max_sise: 3}")
	l.AwaitLog("notes.yaml:4")
	contains(t, l.Do("status"), `did you mean "max_size"?`, "last good version")

	l.SetWorkload(asProcess(t) + byHost + "environment: {VERSION: two}\npool: {min_size: 2}")
	l.AwaitWarm(2)
	want(t, version(), "one")
	l.tenant("claim", "acme")
	want(t, version(), "two")

	testenv.Check(t, os.Remove(l.WorkloadFile()))
	testenv.Eventually(t, "the pool is gone", func() bool { return l.API(http.MethodGet, "/api/v1/pools/notes", "").Status == http.StatusNotFound })
	l.SetWorkload(asProcess(t) + byHost)
	l.AwaitWarm(1)
	want(t, l.read("acme", "note"), ok("kept"))
}

func TestTenantsOfADormouseInAContainer(t *testing.T) {
	for _, network := range []string{"bridge", "host"} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			l := newTenantServer(t, onDocker(t)+byHost)
			data := filepath.Join(l.Dir, "data")
			testenv.Check(t, os.Mkdir(data, 0o700))
			args := []string{
				"--network", network, "--volume", "/var/run/docker.sock:/var/run/docker.sock",
				"--volume", l.Dir + ":/etc/dormouse:ro", "--volume", data + ":/var/lib/dormouse",
				"--env", "DORMOUSE_CONFIG=/etc/dormouse/dormouse.yaml", "--env", "DORMOUSE_DATA=/var/lib/dormouse",
			}
			if network == "bridge" {
				args = append(args, "--publish", l.HTTP+":80", "--env", "DORMOUSE_HTTP=80", "--publish", l.Admin+":81", "--env", "DORMOUSE_ADMIN=81")
			}
			// Twice, as an upgrade would: the new container is on none of the old one's networks.
			for round := range 2 {
				name := l.docker.Create(t, "dormouse", append(args, dormouseImage(t))...)
				l.docker.Do(t, "start", name)
				l.AwaitWarm(1)
				if round == 0 {
					want(t, l.API(http.MethodPost, "/api/v1/tenants/acme/claim", `{"poolId": "notes"}`).Status, http.StatusOK)
					want(t, l.put("acme", "note", "kept"), ok(""))
					l.AwaitWarm(1)
				}
				want(t, string(l.Pool().Depth), "gated")
				want(t, l.Pool().Claimed, 1)
				want(t, l.read("acme", "note"), ok("kept"))
				l.docker.Do(t, "stop", name)
				l.docker.Do(t, "rm", name)
			}
		})
	}
}

func TestWritesUnderAWatchedMountKeepAContainerAwake(t *testing.T) {
	h := newHost(t, "")
	dir := t.TempDir()
	name := h.create("job", "proxy.aliases=job proxy.idle_timeout=3s proxy.idle_watch=/data", "--volume", dir+":/data", appImage(t))
	control := h.app("control", "proxy.idle_timeout=6s")
	h.Serve()
	stop := make(chan struct{})
	var writing sync.WaitGroup
	writing.Go(func() {
		for {
			select {
			case <-stop:
				return
			case <-time.After(50 * time.Millisecond):
				_ = os.WriteFile(filepath.Join(dir, "progress"), []byte("more"), 0o600) // a failure shows as sleep
			}
		}
	})
	finish := sync.OnceFunc(func() {
		close(stop)
		writing.Wait()
	})
	defer finish()
	h.serves("job")
	h.serves("control") // whose longer timeout is the clock
	h.awaitContainer(control, "exited")
	want(t, h.docker.State(t, name), "running")
	finish()
	h.awaitContainer(name, "exited")
}
