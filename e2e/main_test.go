// Package e2e tests the built binary, on real engines, with real apps and clients.
package e2e

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider/process"
)

var suite testenv.Suite

func TestMain(m *testing.M) {
	becomeApp()
	defer suite.Close()
	// These tests mostly wait, so more of them fit side by side than there are cores.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	flag.BoolVar(&suite.Race, "race-server", false, "build dormouse itself with the race detector")
	m.Run()
}

// host is a server with an engine to put containers on.
type host struct {
	*testenv.Server
	t      *testing.T
	docker testenv.Docker
}

// newHost prepares a server on the machine's engine. It is not started yet.
func newHost(t *testing.T, settings string) *host {
	t.Helper()
	t.Parallel()
	return &host{docker: testenv.NeedDocker(t), Server: suite.NewServer(t, settings), t: t}
}

// create makes a container with labels, which are separated by spaces.
func (h *host) create(name, labels string, args ...string) string {
	h.t.Helper()
	return h.docker.Create(h.t, name, append(h.Labels(strings.Fields(labels)...), args...)...)
}

// app makes a container of the test app, with alias as its route.
func (h *host) app(alias, labels string, flags ...string) string {
	h.t.Helper()
	return h.create("app", "proxy.aliases="+alias+" "+labels, slices.Insert(flags, 0, appImage(h.t))...)
}

func (h *host) awaitContainer(name, state string) {
	h.t.Helper()
	testenv.Eventually(h.t, name+" is "+state, func() bool { return h.docker.State(h.t, name) == state })
}

func (h *host) serves(alias string) {
	h.t.Helper()
	want(h.t, h.Get(alias+".example.com"), testenv.Answer{Status: http.StatusOK, Body: "GET / "})
}

// processServer serves the test app as a process, and ends it with the test.
func processServer(t *testing.T, service string, flags ...string) *testenv.Server {
	t.Helper()
	command := fmt.Sprintf("%q", append([]string{suite.App(t)}, flags...))
	s := suite.NewServer(t, fmt.Sprintf("services:\n  site:\n    command: %s\n    routes: {site: {port: %d}}\n    %s\n",
		strings.ReplaceAll(command, `" "`, `", "`), testenv.FreePort(t), service))
	endWithTest(t, s, "site")
	return s.Serve("--drain-timeout", "0")
}

// declare returns an entry of services, for a process of the test app that ends with the test.
func declare(t *testing.T, s *testenv.Server, name, alias string) string {
	t.Helper()
	endWithTest(t, s, name)
	return fmt.Sprintf("  %s: {command: [%q], routes: {%s: {port: %d}}}\n", name, suite.App(t), alias, testenv.FreePort(t))
}

// endWithTest is called before s is started, so that the server stops first: its processes outlive it.
func endWithTest(t *testing.T, s *testenv.Server, name string) {
	t.Helper()
	t.Cleanup(func() {
		p, err := process.New(s.Data("processes"), []config.Process{{Service: config.Service{Name: name}}})
		testenv.Check(t, err)
		testenv.Check(t, p.Stop(context.WithoutCancel(t.Context()), name, "SIGKILL", 0))
	})
}

func want[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %+v; want %+v", got, want)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}
