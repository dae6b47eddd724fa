package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/pools"
	"dormouse/provider/docker"
)

func TestSocketProxyThatComesAndGoes(t *testing.T) {
	h := newHost(t, "")
	relay := relayEngine(t, h.Server)
	relay.set(away)
	h.app("first", "")
	h.Serve()
	contains(t, h.Do("status"), "docker is away")
	want(t, h.Get("first").Status, http.StatusServiceUnavailable)

	relay.set(passing)
	h.AwaitState("first", "napping")
	h.serves("first")

	relay.set(away)
	h.app("second", "")
	refused := relay.refused.Load()
	testenv.Eventually(t, "it has tried to reconnect", func() bool { return relay.refused.Load() > refused })
	h.serves("first")
	contains(t, h.Do("status"), "docker is away")

	relay.set(passing)
	h.AwaitState("second", "napping")
	h.serves("second")
	want(t, strings.Count(h.Output(), "engine is away"), 2) // once for each outage, not for each attempt
}

// privateHost has an engine of its own, in namespaces of its own: starting an
// engine rearranges the bridges and mounts of whatever it finds itself in.
type privateHost struct {
	*host
	engineDir string
}

func newPrivateHost(t *testing.T) *privateHost {
	t.Helper()
	t.Parallel()
	testenv.Program(t, "docker")
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to start an engine of its own")
	}
	dir, err := os.MkdirTemp("", "engine") //nolint:usetesting // t.TempDir is too long for a socket's path
	testenv.Check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })

	ip, namespace := testenv.Program(t, "ip"), testenv.Unique("ns")
	testenv.Run(t, ip, "netns", "add", namespace)
	t.Cleanup(func() { testenv.Run(t, ip, "netns", "delete", namespace) })
	testenv.Run(t, ip, "-n", namespace, "link", "set", "lo", "up")

	h := &host{t: t, docker: testenv.Docker{Host: "unix://" + filepath.Join(dir, "api.sock")}, Server: suite.NewServer(t, "")}
	h.Env, h.Prefix = []string{"DOCKER_HOST=" + h.docker.Host}, []string{testenv.Program(t, "nsenter"), "--net=/run/netns/" + namespace}
	return &privateHost{h, dir}
}

// startEngine runs a command line in which @ is the engine's directory.
func (h *privateHost) startEngine(program, flags string) *testenv.Daemon {
	h.t.Helper()
	args := append([]string{h.Prefix[1], "unshare", "--mount", testenv.Program(h.t, program)}, strings.Fields(strings.ReplaceAll(flags, "@", h.engineDir))...)
	engine := testenv.StartDaemon(h.t, exec.Command(h.Prefix[0], args...))
	testenv.Eventually(h.t, program+" answers", func() bool { return engine.Exited() || h.docker.Answers() })
	return engine
}

func (h *privateHost) importApp() string {
	h.t.Helper()
	image, err := h.docker.Import(suite.AppImage(h.t))
	testenv.Check(h.t, err)
	return image
}

func (h *privateHost) serves(alias string) {
	h.t.Helper()
	want(h.t, testenv.Run(h.t, h.Prefix[0], h.Prefix[1], "curl", "-fsS", "--noproxy", "*", "-H", "Host: "+alias, h.HTTP), "GET /")
}

func TestDockerDaemonRestarts(t *testing.T) {
	h := newPrivateHost(t)
	writeFile(t, h.engineDir, "daemon.json", "{}")
	flags := "--config-file @/daemon.json --host unix://@/api.sock --data-root @/data --exec-root @/run --pidfile @/pid " +
		"--storage-driver vfs --iptables=false --containerd-namespace " + filepath.Base(h.engineDir)
	engine := h.startEngine("dockerd", flags)
	image := h.importApp()
	h.create("old", "proxy.aliases=old", image)
	h.Serve()
	h.serves("old")

	want(t, engine.Stop(syscall.SIGTERM), nil)
	h.AwaitLog("engine is away")
	h.startEngine("dockerd", flags)
	h.create("new", "proxy.aliases=new", image)
	h.AwaitState("new", "napping")
	h.serves("new")
	h.serves("old")
}

// newPodmanHost has a Podman service, which keeps all that it has in the engine's directory.
func newPodmanHost(t *testing.T) *privateHost {
	t.Helper()
	h := newPrivateHost(t)
	// Podman's default limits are above what a sandboxed root may grant.
	settings := writeFile(t, h.engineDir, "containers.conf", `containers.default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]`)
	// CNI has no setting for where it records addresses.
	writeFile(t, h.engineDir, "start", fmt.Sprintf(`mount -t tmpfs none /var/lib && CONTAINERS_CONF=%s exec %s "$@"`, settings, testenv.Program(t, "podman")))
	h.startEngine("sh", "@/start --root @/data --runroot @/run --tmpdir @/tmp --network-config-dir @/networks --storage-driver vfs "+
		"--runtime runc --cgroup-manager cgroupfs --events-backend file system service --time 0 unix://@/api.sock")
	t.Cleanup(func() { // containers outlive the service
		for id := range strings.FieldsSeq(h.docker.Do(t, "ps", "--all", "--quiet")) {
			if h.docker.State(t, id) == "paused" {
				h.docker.Do(t, "unpause", id)
			}
			h.docker.Do(t, "rm", "--force", id)
		}
	})
	return h
}

func TestPodmanWithLabels(t *testing.T) {
	h := newPodmanHost(t)
	h.SetSettings("defaults: {idle_timeout: 1s}")
	h.Serve()
	image := h.importApp()
	apps := []struct{ alias, labels, network, asleep, name string }{
		{alias: "stopped", labels: "proxy.stopped.port=80", network: "host", asleep: "exited 0"},
		{alias: "paused", labels: "proxy.stop_method=pause", network: "bridge", asleep: "paused 0"},
		{alias: "signalled", labels: "proxy.stop_signal=USR1", network: "bridge", asleep: "exited 42"},
	}
	for i, app := range apps {
		apps[i].name = h.create("app", "proxy.aliases="+app.alias+" "+app.labels, "--network", app.network, image)
		h.AwaitState(apps[i].name, "napping")
	}
	for range 2 {
		for _, app := range apps {
			h.serves(app.alias)
		}
		for _, app := range apps {
			h.AwaitState(app.name, "napping")
			want(t, h.docker.Inspect(t, app.name, "{{.State.Status}} {{.State.ExitCode}}"), app.asleep)
		}
	}
}

func TestPodmanWithWorkloads(t *testing.T) {
	h := newPodmanHost(t)
	l := &tenantServer{t: t, docker: h.docker, Server: pools.With(t, h.Server, "image: "+h.importApp()+`
route: {host: "{tenant}.notes.example.com", port: 8080}
environment: {PORT: 8080}
user: "999"
healthcheck: {test: [CMD, /app, check], interval: 1h}
deploy: {resources: {limits: {cpus: 0.5, memory: 64m, pids: 64}}}
sleep: {stop_method: pause}
pool: {min_size: 0}`)}
	l.Serve()
	acme, globex := l.tenant("claim", "acme").ContainerID, l.tenant("claim", "globex").ContainerID
	want(t, h.docker.Inspect(t, acme, "{{.HostConfig.NanoCpus}} {{.HostConfig.Memory}} {{.HostConfig.PidsLimit}}"), "500000000 67108864 64")
	contains(t, h.docker.Inspect(t, acme, "{{.Config.Entrypoint}}"), "launcher")
	h.serves("acme.notes.example.com")
	out, succeeded := l.Try("tenant", "exec", "acme", "--", "/app", "say", "to stdout", "to stderr", "3")
	want(t, succeeded, false)
	contains(t, out, "to stdout", "to stderr")

	l.Do("tenant", "exec", "acme", "--", "/app", "write", "note", "acme's")
	l.Do("tenant", "sync", "acme")

	engine, err := docker.New(config.Docker{Host: h.docker.Host})
	testenv.Check(t, err)
	defer engine.Close()
	usage, err := engine.Usage(t.Context(), acme)
	testenv.Check(t, err)
	want(t, usage.CPU > 0 && usage.Memory > 0, true)

	// The manual warns of this. When it fails, Podman has learnt to keep them apart.
	address := h.docker.Inspect(t, globex, "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}:8080")
	l.Do("tenant", "exec", "acme", "--", "/app", "dial", address)

	l.Do("sleep", "acme@notes")
	want(t, h.docker.State(t, acme), "paused")
	l.tenant("release", "acme")
	testenv.Eventually(t, "its container is gone", func() bool { return !slices.Contains(l.containers(), acme) })
	l.tenant("claim", "acme")
	want(t, l.Do("tenant", "read", "acme", "note"), "acme's")
}
