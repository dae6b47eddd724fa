package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// keepPosting sends POSTs to host, which are never sent twice, until the returned function is called.
func keepPosting(t *testing.T, s *testenv.Server, host string) (stop func()) {
	t.Helper()
	var stopped atomic.Bool
	var clients sync.WaitGroup
	for range 3 {
		clients.Go(func() {
			for !stopped.Load() {
				if got := s.Request(http.MethodPost, host, "/", "x"); got.Status != http.StatusOK {
					t.Errorf("%s answered %+v", host, got)
					return
				}
			}
		})
	}
	return func() {
		stopped.Store(true)
		clients.Wait()
	}
}

// beginUpload opens a request that lasts until finish is called.
func beginUpload(t *testing.T, s *testenv.Server, host, service string) (finish func() testenv.Answer) {
	t.Helper()
	body, upload := io.Pipe()
	t.Cleanup(func() { upload.Close() })
	req, err := http.NewRequest(http.MethodPost, "http://"+s.HTTP+"/upload", body)
	testenv.Check(t, err)
	req.Host = host
	answer := make(chan testenv.Answer, 1)
	go func() { answer <- testenv.Send(req) }()
	fmt.Fprint(upload, "begun")
	testenv.Eventually(t, "the upload has its lease", func() bool { return strings.Contains(s.Do("status", service, "--json"), `"leases":1`) })
	s.AwaitState(service, "ready")
	return func() testenv.Answer {
		upload.Close()
		return <-answer
	}
}

func TestReloadThatMovesAnAliasToAnotherServiceFailsNoRequest(t *testing.T) {
	t.Parallel()
	s, port, otherPort := suite.NewServer(t, ""), testenv.FreePort(t), testenv.FreePort(t)
	// The app answers 500 while it stops, and keeps its port for that long.
	process := func(name string, port uint16, linger string) string {
		endWithTest(t, s, name)
		return fmt.Sprintf("services: {%s: {command: [%q, -linger, %s], routes: {site: {port: %d}}}}", name, suite.App(t), linger, port)
	}
	steps := []string{
		process("first", port, "100ms"),
		process("renamed", port, "100ms"),
		process("changed", port, "101ms"),
		process("moved", otherPort, "101ms"),
		"routes: {site: " + echoServer(t, "echo") + "}",
		process("moved", otherPort, "101ms"),
		process("moved", port, "101ms"),
	}
	s.SetSettings(steps[0])
	s.Serve()
	reload := func(settings string) {
		reloaded(t, s, func() {
			s.SetSettings(settings)
			testenv.Check(t, syscall.Kill(s.PID(), syscall.SIGHUP))
		})
	}

	// A process that is only renamed goes on running, and its open requests still keep it awake.
	finish := beginUpload(t, s, "site", "first")
	stop := keepPosting(t, s, "site")
	reload(steps[1])
	stop()
	out, slept := s.Try("sleep", "renamed")
	want(t, slept, false)
	contains(t, out, "in use")
	want(t, finish(), ok("POST /upload begun"))
	want(t, strings.Count(s.Output(), "msg=starting"), 1)

	// One that is replaced is stopped only when its requests are done, and its successor waits for the port.
	finish = beginUpload(t, s, "site", "renamed")
	defer keepPosting(t, s, "site")()
	reload(steps[2])
	want(t, finish(), ok("POST /upload begun"))
	for _, step := range steps[2:] {
		reload(step)
		want(t, s.Request(http.MethodPost, "site", "/", "x").Status, http.StatusOK)
	}
}

func TestReloadGivesARunningContainerTheWholeOfItsFirstIdleTimeout(t *testing.T) {
	h := newHost(t, "")
	name := h.app("app", "")
	h.docker.Do(t, "start", name)
	h.Serve()
	h.AwaitState(name, "ready")
	reloaded(t, h.Server, func() { h.SetSettings("defaults: {idle_timeout: 1h}") })
	h.serves("app")
	want(t, strings.Contains(h.Output(), "idle for 1h"), false)
}
