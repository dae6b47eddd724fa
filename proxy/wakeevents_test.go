package proxy

import (
	"bufio"
	"encoding/json"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/watcher"
)

// follow opens an event stream. Each call of next returns the types of its next
// n events, or of as many as are left.
func (r *rig) follow(path string) (next func(n int) string) {
	r.Helper()
	lines := bufio.NewScanner(r.open(r.request("GET", path, nil)))
	return func(n int) string {
		r.Helper()
		var types []string
		for len(types) < n && lines.Scan() {
			if data, ok := strings.CutPrefix(lines.Text(), "data: "); ok {
				var e map[string]string
				r.check(json.Unmarshal([]byte(data), &e))
				if e["message"] == "" || e["timestamp"] == "" || (e["error"] != "") != (e["type"] == "error") {
					r.Fatalf("incomplete event %s", data)
				}
				types = append(types, e["type"])
			}
		}
		r.check(lines.Err())
		return strings.Join(types, " ")
	}
}

const toTheEnd = 100

func TestWakeEventsAreLiveAndEndWithReady(t *testing.T) {
	for _, path := range []string{"/$dormouse/wake-events", "/$godoxy/wake-events"} {
		r := newRig(t, config.HTTP, httpApp(hello))
		for range 2 { // the second wake shows nothing of the first
			release := r.block(fake.Start)
			next := r.follow(path)
			equal(t, next(1), "starting")
			release()
			equal(t, next(toTheEnd), "container_woke waiting_ready ready")
			r.sleep()
		}
	}
}

func TestWakeEventsAreReplayedAndEndWithError(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens, noGrace)
	r.wantLoadingPage(r.get("/", navigate))
	r.awaitSteps(3)
	next := r.follow(eventsPath)
	equal(t, next(3), "starting container_woke waiting_ready")
	r.crashDuringWake()
	equal(t, next(toTheEnd), "error")
}

func TestWakeEventsOfAnAwakeServiceEndAtOnce(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	r.wake()
	got := r.get(eventsPath)
	wantText(t, got.body, `"type":"ready"`)
	equal(t, got.header.Get("Content-Type"), "text/event-stream")
	equal(t, got.header.Get("Cache-Control"), "no-store")
}

func TestWakeEventsOpenDuringAStop(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	r.wake()
	release := r.block(fake.Stop)
	slept := background(func() error { return r.service.Sleep(t.Context()) })
	r.awaitState(watcher.Stopping)
	c := r.raw("GET " + eventsPath + " HTTP/1.0\r\nHost: app.test\r\n\r\n")
	r.expect(c, "HTTP/1.0 200")
	release()
	events := r.rest(c)
	wantText(t, events, `"type":"ready"`)
	equal(t, strings.Contains(events, "still waking"), false) // it took no heartbeat to open the stream
	r.check(receive(t, slept))
}

func TestWakeEventsFollowARecreatedContainer(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens)
	next := r.follow(eventsPath)
	equal(t, next(3), "starting container_woke waiting_ready")
	r.recreate(httpApp(hello))
	equal(t, next(toTheEnd), "starting container_woke waiting_ready ready")
}

func TestShutdownIsNotReportedAsAFailedWake(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens)
	next := r.follow(eventsPath)
	next(3)
	r.proxy.kill()
	equal(t, next(toTheEnd), "")
}
