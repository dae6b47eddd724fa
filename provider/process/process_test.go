package process_test

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/provider/internal/contract"
	"dormouse/provider/process"
)

var suite testenv.Suite

func TestMain(m *testing.M) {
	if dir := os.Getenv(startDir); dir != "" {
		if err := startSaver(dir); err != nil {
			panic(err)
		}
		os.Exit(0)
	}
	defer suite.Close()
	m.Run()
}

func open(t *testing.T, dir string, declared config.Process) provider.Provider {
	t.Helper()
	declared.Name = "app"
	p, err := process.New(dir, []config.Process{declared})
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, p.Stop(context.WithoutCancel(t.Context()), "app", "SIGKILL", 0)) })
	return p
}

func TestContract(t *testing.T) {
	contract.Run(t, func(t *testing.T, args ...string) contract.Subject {
		t.Helper()
		app, port, dir := suite.App(t), testenv.FreePort(t), t.TempDir()
		declared := config.Process{
			Service: config.Service{Routes: []config.Route{{Port: port}}},
			Command: append([]string{app}, args...), Healthcheck: []string{app, "check"},
		}
		return contract.Subject{Open: func() provider.Provider { return open(t, dir, declared) }, ID: "app", App: app, Port: port}
	})
}

func TestFactoryContract(t *testing.T) {
	contract.RunFactory(t, func(t *testing.T) contract.Maker {
		t.Helper()
		dir := t.TempDir()
		return contract.Maker{
			Open: func() provider.Factory {
				p, err := process.New(dir, nil)
				testenv.Check(t, err)
				return p
			},
			App: config.Container{Command: []string{suite.App(t)}}, Path: suite.App(t), Launcher: suite.Dormouse(t),
		}
	})
}

func TestSignalsReachChildrenAndSecretsDoNot(t *testing.T) {
	t.Setenv("DORMOUSE_ADMIN_TOKEN", "secret")
	dir := t.TempDir()
	p := open(t, dir, config.Process{
		Command:     []string{"sh", "-c", `sleep 600 & echo "$! [$DORMOUSE_ADMIN_TOKEN] $GREETING"; wait`},
		Environment: []string{"GREETING=hello"},
	})
	testenv.Check(t, p.Start(t.Context(), "app"))
	var log []byte
	testenv.Eventually(t, "it has logged", func() bool {
		log, _ = os.ReadFile(filepath.Join(dir, "app.log"))
		return len(log) > 0
	})
	child, rest, _ := strings.Cut(string(log), " ")
	if _, err := strconv.Atoi(child); err != nil || rest != "[] hello\n" {
		t.Fatalf("log = %q", log)
	}
	childIs := func(states string) func() bool {
		return func() bool {
			state := testenv.Run(t, "sh", "-c", "ps -o state= -p $0 || echo Z", child)
			return strings.Contains(states, state[:1])
		}
	}
	testenv.Check(t, p.Pause(t.Context(), "app"))
	testenv.Eventually(t, "the child is paused", childIs("T"))
	testenv.Check(t, p.Stop(t.Context(), "app", "", 0))
	testenv.Eventually(t, "the child is gone", childIs("Z"))
}

func TestRecordOfAnotherProcessIsNotTrusted(t *testing.T) {
	dir := t.TempDir()
	record := `{"pid": ` + strconv.Itoa(os.Getpid()) + `, "birth": "another boot/1"}`
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "app.json"), []byte(record), 0o600))
	c, err := open(t, dir, config.Process{}).Inspect(t.Context(), "app")
	if err != nil || c.State != provider.Stopped {
		t.Errorf("Inspect = %+v, %v; want stopped", c, err)
	}
}
