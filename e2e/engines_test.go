package e2e

import (
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// socketProxy relays to the machine's engine while it is up, and hangs up otherwise.
type socketProxy struct {
	net.Listener
	refused atomic.Int32

	mu    sync.Mutex
	up    bool
	conns []net.Conn
}

func newSocketProxy(t *testing.T) *socketProxy {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	p := &socketProxy{Listener: l}
	t.Cleanup(func() { l.Close(); p.set(false) })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			p.relay(conn)
		}
	}()
	return p
}

func (p *socketProxy) relay(client net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	engine, err := net.Dial("unix", "/var/run/docker.sock")
	if err == nil && p.up {
		p.conns = append(p.conns, client, engine)
		go func() { _, _ = io.Copy(engine, client) }()
		go func() { _, _ = io.Copy(client, engine); client.Close() }()
		return
	} else if err == nil {
		engine.Close()
	}
	p.refused.Add(1)
	client.Close()
}

func (p *socketProxy) set(up bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		conn.Close()
	}
	p.up, p.conns = up, nil
}

func TestSocketProxyThatComesAndGoes(t *testing.T) {
	h := newHost(t, "")
	relay := newSocketProxy(t)
	h.Env = []string{"DOCKER_HOST=tcp://" + relay.Addr().String()}
	h.app("first", "")
	h.Serve()
	contains(t, h.Do("status"), "docker is away")
	want(t, h.Get("first").Status, http.StatusServiceUnavailable)

	relay.set(true)
	h.AwaitState("first", "napping")
	h.serves("first")

	relay.set(false)
	h.app("second", "")
	refused := relay.refused.Load()
	testenv.Eventually(t, "it has tried to reconnect", func() bool { return relay.refused.Load() > refused })
	h.serves("first")
	contains(t, h.Do("status"), "docker is away")

	relay.set(true)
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

func TestPodman(t *testing.T) {
	for method, asleep := range map[string]string{"stop": "exited", "pause": "paused"} {
		t.Run(method, func(t *testing.T) {
			h := newPrivateHost(t)
			h.startEngine("podman", "--root @/data --runroot @/run --tmpdir @/tmp --storage-driver vfs --runtime runc "+
				"--cgroup-manager cgroupfs --events-backend file system service --time 0 unix://@/api.sock")
			h.Serve()
			// Podman's default limits are above what a sandboxed root may grant.
			name := h.create("app", "proxy.aliases=app proxy.app.port=80 proxy.idle_timeout=1s proxy.stop_method="+method,
				"--network", "host", "--ulimit", "nofile=1024", "--ulimit", "nproc=1024", h.importApp())
			h.AwaitState(name, "napping")
			for range 3 {
				h.serves("app")
				h.AwaitState(name, "napping")
				h.awaitContainer(name, asleep)
			}
			h.serves("app") // Podman cannot remove what is paused
		})
	}
}
