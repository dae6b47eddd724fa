package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// runIn runs a program in dir, with env added to ours.
func runIn(t *testing.T, dir string, env []string, argv ...string) string {
	t.Helper()
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = dir
	cmd.Env = append(cmd.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

// sleepsAndWakes is the main job, for a server that is starting and the command that came with it.
func (h *host) sleepsAndWakes(dormouse func(command string) string) {
	h.t.Helper()
	h.AwaitLog(h.Admin)
	name := h.app("wiki", "proxy.idle_timeout=1s")
	napping := func() bool { return strings.Contains(dormouse("status"), "napping") }
	testenv.Eventually(h.t, "it is found asleep", napping)
	want(h.t, h.docker.State(h.t, name), "created")
	h.serves("wiki")
	h.awaitContainer(name, "exited")
	testenv.Eventually(h.t, "it is known to sleep again", napping)
}

func TestInstallFromPackage(t *testing.T) {
	h := newHost(t, "")
	dpkg, unshare := testenv.Program(t, "dpkg"), testenv.Program(t, "unshare")
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to run the package in a root directory of its own")
	}
	dist, root := t.TempDir(), t.TempDir()
	// With -trimpath, nothing that the other tests have compiled would be of use.
	flags := "GOFLAGS=" + testenv.Run(t, "go", "env", "GOFLAGS") + " -trimpath=false"
	runIn(t, "..", []string{"ARCHS=" + runtime.GOARCH, "DIST=" + dist, flags}, "packaging/release", "1.2.3-rc1")
	runIn(t, dist, nil, "sha256sum", "--check", "SHA256SUMS")

	archive := "dormouse_1.2.3-rc1_linux_" + runtime.GOARCH
	contains(t, runIn(t, dist, nil, "tar", "-xvf", archive+".tar.gz"),
		"/LICENSE", "/README.md", "/examples/compose.yaml", "/completions/dormouse.bash", "/completions/dormouse.zsh", "/completions/dormouse.fish")
	contains(t, runIn(t, dist, nil, filepath.Join(dist, archive, "dormouse"), "version"), "dormouse v1.2.3-rc1 ")

	for _, dir := range []string{"var/lib/dpkg", "proc"} {
		testenv.Check(t, os.MkdirAll(filepath.Join(root, dir), 0o755))
	}
	manage := func(args ...string) string {
		return runIn(t, dist, nil, append([]string{dpkg, "--root", root, "--log", filepath.Join(dist, "dpkg.log"), "--force-script-chrootless"}, args...)...)
	}
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(root, name))
		testenv.Check(t, err)
		return string(text)
	}
	deb := "dormouse_1.2.3-rc1_" + runtime.GOARCH + ".deb"
	manage("--install", deb)
	contains(t, manage("--status", "dormouse"), "Version: 1.2.3~rc1", "install ok installed")
	const enabled, serverFile = "etc/systemd/system/multi-user.target.wants/dormouse.service", "etc/dormouse/dormouse.yaml"
	_, err := os.Lstat(filepath.Join(root, enabled))
	testenv.Check(t, err)

	// An operator's edit outlasts the next installation.
	edited := strings.NewReplacer(`":80"`, h.HTTP, "127.0.0.1:9280", h.Admin).Replace(read(serverFile)) + "docker: {require_label: " + h.Scope + "}\n"
	contains(t, edited, h.HTTP, h.Admin)
	writeFile(t, root, serverFile, edited)
	manage("--install", deb)
	want(t, read(serverFile), edited)

	// In that root every path is as the package has it, and there is no library to link to.
	inRoot := func(line string) []string {
		return slices.Concat([]string{unshare, "--root", root, "--mount-proc"}, strings.Fields(line))
	}
	env := []string{allowOnly(t, documentedCalls(t, "Always"))}
	start := inRoot(regexp.MustCompile(`(?m)^ExecStart=(.*)`).FindStringSubmatch(read("usr/lib/systemd/system/dormouse.service"))[1])
	service := exec.Command(start[0], start[1:]...)
	service.Env = env
	h.Daemon = testenv.StartDaemon(t, service)
	dormouse := func(command string) string { return runIn(t, root, env, inRoot("/usr/bin/dormouse "+command)...) }
	h.sleepsAndWakes(dormouse)
	want(t, h.Stop(syscall.SIGTERM), nil)

	// Without flags, check reads what the service would.
	workload := writeFile(t, root, "etc/dormouse/workloads/notes.yaml", read("etc/dormouse/workloads/notes.yaml.example"))
	contains(t, dormouse("check"), "wiki.*", "{tenant}.notes.example.com", "No faults")
	testenv.Check(t, os.Remove(workload))

	token := read("var/lib/dormouse/admin.token")
	contains(t, manage("--purge", "dormouse"), "/var/lib/dormouse is kept")
	want(t, read("var/lib/dormouse/admin.token"), token)
	for _, name := range []string{"usr/bin/dormouse", "etc/dormouse", enabled} {
		if _, err := os.Lstat(filepath.Join(root, name)); err == nil {
			t.Errorf("%s is left", name)
		}
	}
}

func TestInstallFromClone(t *testing.T) {
	h := newHost(t, "")
	git, dir := testenv.Program(t, "git"), t.TempDir()
	// The tree is committed to a repository elsewhere, since the checkout may have
	// changes, or no history. What git ignores stays out, as it does of any clone.
	alone := []string{"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_CONFIG_NOSYSTEM=1"}
	origin := filepath.Join(dir, "origin.git")
	runIn(t, dir, alone, git, "init", "--bare", origin)
	checkout := slices.Concat(alone, []string{"GIT_DIR=" + origin, "GIT_WORK_TREE=.", "GIT_INDEX_FILE=" + filepath.Join(dir, "index")})
	runIn(t, "..", checkout, git, "add", ".")
	runIn(t, "..", checkout, git, "-c", "user.name=Test", "-c", "user.email=test@example.invalid", "commit", "--message", "The tree")
	runIn(t, "..", checkout, git, "tag", "v1.2.3")

	runIn(t, dir, alone, git, "clone", "file://"+origin, "clone")
	runIn(t, filepath.Join(dir, "clone"), []string{"GOBIN=" + dir, "CGO_ENABLED=0"}, "go", "install", "-buildvcs=true", "./cmd/dormouse")
	testenv.Check(t, os.RemoveAll(filepath.Join(dir, "clone")))

	binary, file := filepath.Join(dir, "dormouse"), filepath.Join(h.Dir, "dormouse.yaml")
	contains(t, runIn(t, dir, nil, binary, "version"), "dormouse v1.2.3 ")
	service := exec.Command(binary, "serve", "--config", file)
	service.Dir = dir
	h.Daemon = testenv.StartDaemon(t, service)
	h.sleepsAndWakes(func(command string) string { return runIn(t, dir, nil, binary, command, "--config", file) })
}

func TestCompletionsComeFromTheServer(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost)
	offers := func(line string) string {
		out, err := l.Command(append([]string{"__completeNoDesc"}, strings.Split(line, " ")...)...).Output()
		testenv.Check(t, err)
		return strings.Join(strings.Fields(string(out)), " ")
	}
	// The last word tells the shell whether to offer files too.
	const files, nothing, onlyThese = ":0", ":4", ":36"
	want(t, offers("wake "), onlyThese)

	l.Serve()
	l.tenant("claim", "acme")
	l.tenant("claim", "globex")
	want(t, l.put("acme", "note", "x"), ok(""))
	l.Do("tenant", "sync", "acme")
	for line, offered := range map[string]string{
		"wake a":                    "acme@notes " + onlyThese,
		"status g":                  "globex@notes " + onlyThese,
		"wake acme@notes ":          nothing,
		"tenant release ":           "acme globex " + onlyThese,
		"cache pin g":               "globex " + onlyThese,
		"tenant exec --pool other ": onlyThese,
		"tenant claim new --pool ":  "notes " + onlyThese,
		"tenant import acme ":       files,
		"check one.yaml ":           files,
		"serve --log-format ":       "text json " + nothing,
	} {
		if got := offers(line); got != offered {
			t.Errorf("after %q: got %q; want %q", line, got, offered)
		}
	}
	snapshot, _, _ := strings.Cut(offers("tenant restore acme "), " ")
	l.Do("tenant", "restore", "acme", snapshot)
}
