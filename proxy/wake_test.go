package proxy

import (
	"context"
	"errors"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/proxy/internal/netutil"
	"dormouse/proxy/internal/upstream"
	"dormouse/watcher"
)

// crashDuringWake ends the container, with code 3, once a client waits for it to respond.
func (r *rig) crashDuringWake() {
	r.Helper()
	testenv.Eventually(r, "the app is being probed", func() bool { return strings.HasPrefix(r.service.Status().WaitingFor, "port") })
	r.awaitHeld(1)
	r.engine.Exit(r.id, 3)
	r.service.Look()
}

func TestThousandRequestsCauseOneStart(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	release := r.block(fake.Start)
	var clients []*rawClient
	for range 1000 {
		clients = append(clients, r.raw("GET / HTTP/1.1\r\nHost: app.test\r\n\r\n"))
	}
	r.awaitHeld(len(clients))
	release()
	for _, c := range clients {
		r.want(c.readResponse("GET"), 200, "hello")
	}
	equal(t, r.starts(), 1)
}

func TestFullQueueRefusesAtOnce(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), func(r *rig) { r.Sleep.MaxHeld = 1 })
	release := r.block(fake.Start)
	held := r.getLater("/")
	r.awaitHeld(1)
	got := r.get("/")
	equal(t, got.status, 503)
	equal(t, got.header.Get("Retry-After"), "2")
	equal(t, got.header.Get("Cache-Control"), "no-store")
	release()
	r.want(receive(t, held), 200, "hello")
}

func TestExitDuringAWakeGives502(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens)
	got := r.getLater("/")
	r.crashDuringWake()
	r.want(receive(t, got), 502, "Something went wrong while this site was starting.\n")
}

func TestWakeTimeoutGives504(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens, func(r *rig) { r.Sleep.WakeTimeout = 20 * time.Millisecond })
	r.want(r.get("/"), 504, "This site took too long to start.\n")
}

func TestWakeFailureSaysWhenToRetry(t *testing.T) {
	for _, c := range []struct {
		err    error
		status int
		retry  time.Duration
	}{
		{watcher.ErrUnavailable, 503, busyRetryAfter},
		{&watcher.BackoffError{RetryAfter: time.Minute, Cause: &watcher.ExitError{}}, 502, time.Minute},
		{&watcher.BackoffError{RetryAfter: time.Minute, Cause: watcher.ErrTimeout}, 504, time.Minute},
		{errors.New("anything else"), 502, 0},
	} {
		got := wakeFailure(c.err, &Route{})
		equal(t, got.Status, c.status)
		equal(t, got.RetryAfter, c.retry)
	}
}

func TestRequestDuringAStopWaitsForTheNextStart(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	r.want(r.get("/"), 200, "hello")
	r.awaitLeases(0)
	release := r.block(fake.Stop)
	slept := background(func() error { return r.service.Sleep(t.Context()) })
	r.awaitState(watcher.Stopping)
	got := r.getLater("/")
	r.awaitHeld(1)
	release()
	r.want(receive(t, got), 200, "hello")
	r.check(receive(t, slept))
	equal(t, r.starts(), 2)
}

func TestClientThatLeavesCancelsNoWakeAndGetsNoFalseResponse(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	release := r.block(fake.Start)
	c := r.raw("GET / HTTP/1.1\r\nHost: app.test\r\n\r\n")
	r.awaitHeld(1)
	r.check(netutil.CloseWrite(c.conn))
	c.wantClosed()
	equal(t, receive(t, r.statuses), containerName+" 499")
	release()
	r.awaitState(watcher.Ready)
}

func TestClientThatLeavesEndsItsRequestToTheApp(t *testing.T) {
	eachProtocol(t, inTwoParts(nil), func(r *rig) {
		ctx, leave := context.WithCancel(r.Context())
		r.expect(r.open(r.request("GET", "/", nil).WithContext(ctx)), "first")
		r.wantBusy()
		leave()
		r.awaitLeases(0)
	})
}

func TestWaitingClientsFollowARecreatedContainer(t *testing.T) {
	t.Run("http", func(t *testing.T) {
		r := newRig(t, config.HTTP, neverListens)
		got := background(func() response { return r.do(r.request(http.MethodPost, "/", strings.NewReader("body"))) })
		r.awaitHeld(1)
		r.recreate(httpApp(echoRequest))
		r.want(receive(t, got), 200, "POST / body")
	})
	eachStream(t, func(r *rig, echo app) {
		r.block(fake.Start)
		c := r.connect().send("hello")
		r.awaitHeld(1)
		r.recreate(echo)
		r.expect(c, "hello")
	})
}

func TestSleepingServiceCostsNoDescriptorOrGoroutine(t *testing.T) {
	descriptors := func() int {
		open, _ := os.ReadDir("/dev/fd")
		return len(open)
	}
	for _, method := range []config.StopMethod{config.Stop, config.Pause} {
		// leavesNothing fails unless use leaves no more behind than it found.
		leavesNothing := func(r *rig, use func()) {
			r.wake()
			r.sleep()
			fds, goroutines := descriptors(), runtime.NumGoroutine()
			use()
			r.sleep()
			testenv.Eventually(r, "all is given back", func() bool {
				return descriptors() <= fds && runtime.NumGoroutine() <= goroutines
			})
		}
		t.Run(string(method), func(t *testing.T) {
			option := func(r *rig) { r.Sleep.StopMethod, r.MaxSilence = method, 50*time.Millisecond }
			eachProtocol(t, echoRequest, func(r *rig) {
				leavesNothing(r, func() {
					lease, err := r.service.Lease(r.Context(), r.Route.Route)
					r.check(err)
					defer lease.Return()
					transport := r.proxy.upstream.RoundTripper(upstream.Requester{}, r.destination(lease.Target), new(http.Request))
					transport.(*http.Transport).IdleConnTimeout = time.Hour // or it would hide a leak
					req := r.request("POST", "/", strings.NewReader("body"))
					req.Close = true
					r.want(r.do(req), 200, "POST / body")
				})
			}, option)
			eachStream(t, func(r *rig, _ app) {
				leavesNothing(r, func() {
					c := r.connect().send("hello")
					testenv.Eventually(r, "it has woken again", func() bool { return r.service.Progress().Wake == 2 })
					c.conn.Close()
					r.awaitHeld(0)
				})
			}, option)
		})
	}
}
