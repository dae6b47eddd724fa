package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

func TestDemoTellsItsStoryAndLeavesNothing(t *testing.T) {
	t.Parallel()
	demo := testenv.StartDaemon(t, exec.Command(suite.Dormouse(t), "demo", "--data", t.TempDir()))
	tells := func(text string) {
		testenv.Eventually(t, "the demo tells "+text, func() bool { return strings.Contains(demo.Output(), text) })
	}
	tells("Ctrl-C")
	link := regexp.MustCompile(`curl (\S+)`).FindStringSubmatch(demo.Output())[1]
	curl := func() string { return testenv.Run(t, testenv.Program(t, "curl"), "-fsS", "--noproxy", "*", link) }
	contains(t, curl(), "Hello")
	tells("The app is awake")
	tells("The app is asleep")

	var pid int
	_, err := fmt.Sscanf(curl(), "Hello from process %d", &pid)
	testenv.Check(t, err)
	want(t, demo.Stop(syscall.SIGINT), nil)
	testenv.Eventually(t, "the app is gone", func() bool { return syscall.Kill(pid, 0) != nil })
}

func TestDemosTenantsKeepTheirNotes(t *testing.T) {
	t.Parallel()
	data, address := t.TempDir(), fmt.Sprint("127.0.0.1:", testenv.FreePort(t))
	var demo *testenv.Daemon
	tells := func(text string) {
		testenv.Eventually(t, "the demo tells "+text, func() bool { return strings.Contains(demo.Output(), text) })
	}
	curl := func(tenant string, args ...string) string {
		return testenv.Run(t, testenv.Program(t, "curl"), append(args, "-fsS", "--noproxy", "*", "-H", "Host: "+tenant+".notes.localhost", address)...)
	}
	for round := range 2 {
		demo = testenv.StartDaemon(t, exec.Command(suite.Dormouse(t), "demo", "--data", data, "--http", address))
		tells("http://globex.notes.localhost:")
		if round == 0 {
			curl("acme", "-d", "note=anvils")
			curl("globex", "-d", "note=plans")
			tells("acme's app is asleep")
			want(t, curl("acme"), "anvils")
			tells("globex's app is released")
		}
		want(t, curl("acme")+" "+curl("globex"), "anvils plans")
		want(t, demo.Stop(syscall.SIGINT), nil)
	}
}

func TestCommandsDriveAProcess(t *testing.T) {
	t.Parallel()
	s := processServer(t, "idle_timeout: 1h")
	contains(t, s.Do("check"), "site.*", "stop after 1h", "No faults")
	contains(t, s.Do("status"), "site", "napping")

	events := testenv.StartDaemon(t, s.Command("events", "--json"))
	testenv.Eventually(t, "the events come", func() bool {
		contains(t, s.Do("wake", "site"), "site is ready")
		contains(t, s.Do("status"), "sleeps in")
		contains(t, s.Do("sleep", "site"), "site is napping")
		return strings.Contains(events.Output(), `"type":"ready"`)
	})
	want(t, events.Stop(syscall.SIGINT), nil)

	for _, command := range []string{"status", "check", "wake site", "sleep site", "version"} {
		if out := s.Do(append(strings.Fields(command), "--json")...); !json.Valid([]byte(out)) {
			t.Errorf("%s --json printed %s", command, out)
		}
	}
	out, ok := s.Try("wake", "sitr")
	want(t, ok, false)
	contains(t, out, `did you mean "site"?`)
}

func TestPausedProcessOutlivesARestart(t *testing.T) {
	t.Parallel()
	s := processServer(t, "stop_method: pause")
	record := func() string {
		data, err := os.ReadFile(filepath.Join(s.Dir, "data", "processes", "site.json"))
		testenv.Check(t, err)
		return string(data)
	}
	s.Do("wake", "site")
	s.Do("sleep", "site")
	before := record()
	want(t, s.Stop(syscall.SIGTERM), nil)

	contains(t, s.Serve().Do("status"), "napping", "paused")
	want(t, s.Get("site").Status, http.StatusOK)
	want(t, record(), before)
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	t.Parallel()
	s := suite.NewServer(t, "log: {format: text}")
	byVariable, byFlag := fmt.Sprint("127.0.0.1:", testenv.FreePort(t)), fmt.Sprint("127.0.0.1:", testenv.FreePort(t))
	s.Env = []string{"DORMOUSE_HTTP=" + byVariable, "DORMOUSE_LOG_FORMAT=json"}
	contains(t, s.Serve("--http", byFlag).Output(), `"http":"`+byFlag+`"`)
}

func TestAdminTokenIsPrivate(t *testing.T) {
	t.Parallel()
	s := suite.NewServer(t, "").Serve("--log-level", "debug")
	file := filepath.Join(s.Dir, "data", "admin.token")
	info, err := os.Stat(file)
	testenv.Check(t, err)
	want(t, info.Mode(), 0o600)
	token, err := os.ReadFile(file)
	testenv.Check(t, err)
	want(t, strings.Contains(s.Output(), strings.TrimSpace(string(token))), false)

	s.Env = []string{"DORMOUSE_ADMIN_TOKEN=guess"}
	out, ok := s.Try("status")
	want(t, ok, false)
	contains(t, out, "admin token")
}

func TestServeRefusesWithAWayOut(t *testing.T) {
	t.Parallel()
	s := suite.NewServer(t, "").Serve()
	for wayOut, flags := range map[string][]string{
		"another dormouse is using the data directory": nil,
		"choose another address with --http":           {"--data", t.TempDir()},
		"flag --http":                                  {"--http", "nonsense"},
		`bad.yaml:2: htpp: there is no setting "htpp"`: {"--config", writeFile(t, s.Dir, "bad.yaml", "# mine\nhtpp: :80")},
	} {
		out, ok := s.Try(append([]string{"serve"}, flags...)...)
		want(t, ok, false)
		contains(t, out, wayOut)
	}
}
