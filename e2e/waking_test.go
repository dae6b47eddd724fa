package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

// gated makes an app that listens only once open has been called.
func (h *host) gated(alias, labels string) (name string, open func()) {
	h.t.Helper()
	dir := h.t.TempDir()
	name = h.create(alias, "proxy.aliases="+alias+" "+labels, "--volume", dir+":/gate", appImage(h.t), "-gate", "/gate/open")
	return name, func() { writeFile(h.t, dir, "open", "") }
}

func TestCrowdIsHeldThroughOneStart(t *testing.T) {
	h := newHost(t, "")
	name, open := h.gated("app", "")
	h.Serve()
	var crowd sync.WaitGroup
	for i := range 200 {
		crowd.Go(func() {
			body := fmt.Sprint(`{"n":`, i, "}")
			if got := h.Request(http.MethodPost, "app", "/orders?x", body); got.Body != "POST /orders?x "+body {
				t.Errorf("request %d got %+v", i, got)
			}
		})
	}
	h.AwaitMetric(`held_requests{service=%q} 200`, name)
	open()
	crowd.Wait()
	want(t, strings.Count(h.Output(), "msg=starting"), 1)
	h.AwaitMetric(`wakes_total{result="ready",service=%q} 1`, name)
	h.AwaitMetric(`requests_total{service=%q,status="200"} 200`, name)
}

func TestSlowFirstAnswerIsWaitedFor(t *testing.T) {
	h := newHost(t, "")
	h.app("app", "proxy.idle_timeout=1s proxy.wake_timeout=9s", "-first", "10s")
	h.Serve()
	h.serves("app")
}

func TestRequestDuringAStopIsServed(t *testing.T) {
	h := newHost(t, "")
	name := h.app("app", "proxy.idle_timeout=1s", "-linger", "3s") // the dying app answers 500
	h.Serve()
	h.serves("app")
	first := h.docker.Inspect(t, name, "{{.State.StartedAt}}")
	h.AwaitLog("msg=stopping")
	h.serves("app")
	want(t, h.docker.Inspect(t, name, "{{.State.StartedAt}}") != first, true)
}

func TestFailedWakesSayWhy(t *testing.T) {
	h := newHost(t, "")
	h.app("crash", "", "-exit", "3")
	h.create("loop", "proxy.aliases=loop", "--restart", "always", appImage(t), "-exit", "4")
	// Started beforehand, so that it is the port that runs out the clock and never the engine.
	h.docker.Do(t, "start", h.app("mute", "proxy.wake_timeout=2s", "-boot", "1h"))
	h.app("fine", "")
	h.Serve()

	mute := make(chan testenv.Answer)
	go func() { mute <- h.Get("mute") }()
	want(t, h.Get("crash").Status, http.StatusBadGateway)
	want(t, h.Get("loop").Status, http.StatusBadGateway)
	h.serves("fine")
	want(t, (<-mute).Status, http.StatusGatewayTimeout)

	h.AwaitLog("exit_code=3")
	contains(t, h.Do("status"), "exited with code 3", "port 80: connection refused")
}

func TestHealthcheckIsRunByUs(t *testing.T) {
	h := newHost(t, "")
	dir, image := t.TempDir(), suite.AppImage(t)
	image.Name, image.Copy["/bin/sh"] = "checked", "/bin/sh"
	// Docker would not look for an hour.
	name := h.create("app", "proxy.aliases=app", "--volume", dir+":/gate", "--health-cmd", "test -e /gate/well", "--health-interval", "1h", suite.Image(t, image))
	h.Serve()
	answer := make(chan testenv.Answer)
	go func() { answer <- h.Get("app") }()
	testenv.Eventually(t, "the check has failed", func() bool {
		return strings.Contains(h.Do("status", name), "1 held; its health check exits with code 1")
	})
	writeFile(t, dir, "well", "")
	want(t, (<-answer).Status, http.StatusOK)
}

func TestPublishedPortProvesNothing(t *testing.T) {
	h := newHost(t, "")
	port := testenv.FreePort(t)
	h.create("app", fmt.Sprintf("proxy.aliases=app proxy.app.host=127.0.0.1 proxy.app.port=%d", port),
		"--publish", fmt.Sprintf("127.0.0.1:%d:80", port), appImage(t), "-boot", "2s")
	h.Serve()
	want(t, h.Request(http.MethodPost, "app", "/", "once").Body, "POST / once")
}

func TestRestartChangesNoContainer(t *testing.T) {
	h := newHost(t, "")
	paused := h.app("paused", "proxy.idle_timeout=1h proxy.stop_method=pause")
	awake := h.app("awake", "proxy.idle_timeout=1h")
	asleep := h.app("asleep", "proxy.idle_timeout=1h")
	h.Serve()
	h.Do("wake", "paused")
	h.Do("sleep", "paused")
	h.Do("wake", "awake")
	snapshot := func() string {
		return h.docker.Do(t, "inspect", "--format", "{{.State.Status}} {{.State.StartedAt}}", paused, awake, asleep)
	}
	before := snapshot()
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		_ = h.Stop(signal)
		h.Serve().AwaitState(awake, "ready")
		want(t, snapshot(), before)
	}
	contains(t, h.Do("status", paused), "napping", "paused")
	h.serves("paused")
}

func TestSIGTERMServesWhatIsHeld(t *testing.T) {
	h := newHost(t, "")
	name, open := h.gated("app", "")
	h.Serve()
	answer, stopped := make(chan testenv.Answer), make(chan error)
	go func() { answer <- h.Get("app") }()
	h.AwaitMetric(`held_requests{service=%q} 1`, name)
	go func() { stopped <- h.Stop(syscall.SIGTERM) }()
	h.AwaitLog("draining")
	open()
	want(t, (<-answer).Status, http.StatusOK)
	want(t, <-stopped, nil)
}

func TestDrainEndsAtItsLimit(t *testing.T) {
	h := newHost(t, "")
	name, _ := h.gated("app", "")
	h.Serve("--drain-timeout", "200ms")
	go h.Get("app")
	h.AwaitMetric(`held_requests{service=%q} 1`, name)
	want(t, h.Stop(syscall.SIGTERM), nil)
	contains(t, h.Output(), "outlasted drain_timeout")
}
