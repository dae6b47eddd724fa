package proxy

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/proxy/internal/upstream"
)

func recording(r *rig) { r.records = make(chan record, 16) }

// wantRecord compares the next record with want, apart from its times, and returns it. The client is always 127.0.0.1.
func (r *rig) wantRecord(want record) record {
	r.Helper()
	got := receive(r, r.records)
	want.client = netip.MustParseAddr("127.0.0.1")
	want.began, want.duration, want.held = got.began, got.duration, got.held
	if got != want || got.began.IsZero() || got.held > got.duration {
		r.Fatalf("got  %+v\nwant %+v", got, want)
	}
	return got
}

// delayWake keeps the service from starting until a client has been held for delay.
func (r *rig) delayWake(delay time.Duration, connect func()) {
	release := r.block(fake.Start)
	connect()
	r.awaitHeld(1)
	time.Sleep(delay)
	release()
}

func TestRequestIsRecordedWithItsUserBytesAndTimeHeld(t *testing.T) {
	const delay = 20 * time.Millisecond
	eachProtocol(t, echoRequest, func(r *rig) {
		r.delayWake(delay, func() { go r.post("/a?b", "body", signedIn("alice:wonderland")) })
		got := r.wantRecord(record{
			kind: recordRequest, user: "alice", service: containerName, method: "POST", host: "app.test", path: "/a",
			status: 200, bytesIn: 4, bytesOut: int64(len("POST /a?b body")),
		})
		equal(r, got.held >= delay, true)
	}, recording, with(basicAuth))
}

func TestRefusedRequestsAreRecorded(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), recording, allowing("127.0.0.2/32"))
	want := record{kind: recordRequest, service: containerName, method: "GET", host: "app.test", path: "/", status: 451, bytesOut: int64(len(r.get("/").body))}
	equal(t, r.wantRecord(want).held, 0)
	r.publish()
	want.service, want.status, want.bytesOut = "", 404, int64(len(r.get("/").body))
	r.wantRecord(want)
}

func TestSplicedBodyIsRecordedWhole(t *testing.T) {
	const size = 4 * upstream.MinSplice
	r := newRig(t, config.HTTP, httpApp(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(size))
		_, _ = w.Write(make([]byte, size))
	}), recording)
	r.get("/")
	equal(t, receive(t, r.records).bytesOut, size)
}

func TestUpgradeIsRecordedAsARequestAndThenAsAConnection(t *testing.T) {
	r := newRig(t, config.HTTP, upgradingApp("websocket", echoBytes), recording)
	c := r.upgrade("").echo("hello")
	want := receive(t, r.records)
	equal(t, []any{want.kind, want.status, want.service}, []any{recordRequest, 101, containerName})
	c.conn.Close()
	want.kind, want.bytesIn, want.bytesOut = recordUpgraded, 5, 5
	r.wantRecord(want)
}

func TestConnectionsAndFlowsAreRecorded(t *testing.T) {
	const delay = 20 * time.Millisecond
	eachStream(t, func(r *rig, _ app) {
		var c *rawClient
		r.delayWake(delay, func() { c = r.connect().send("hello") })
		r.expect(c, "hello")
		c.conn.Close()
		r.publish() // this ends a flow
		got := r.wantRecord(record{kind: recordKind(r.Scheme), service: containerName, bytesIn: 5, bytesOut: 5})
		equal(r, got.held >= delay, true)
	}, recording)
}

func TestSplicedConnectionIsRecordedWhole(t *testing.T) {
	r := newRig(t, config.TCP, tcpApp(echoBytes), recording)
	c, text := r.connect(), strings.Repeat("a", 1<<20)
	go fmt.Fprint(c.conn, text)
	r.expect(c, text)
	c.conn.Close()
	r.wantRecord(record{kind: recordTCP, service: containerName, bytesIn: 1 << 20, bytesOut: 1 << 20})
}

func TestRefusedConnectionIsRecorded(t *testing.T) {
	r := newRig(t, config.TCP, tcpApp(echoBytes), recording, allowing("127.0.0.2/32"))
	r.connect().wantClosed()
	r.wantRecord(record{kind: recordTCP, service: containerName, err: errRefused})
}

func TestRelayedRequestIsNotRecordedByTheOwner(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), recording)
	r.behindPeer()
	r.want(r.get("/"), 200, "hello")
	r.check(r.proxy.Shutdown(t.Context()))
	equal(t, len(r.records), 0)
}

func TestAnsweredIsCalledOnceForEachRequestAndForNoConnection(t *testing.T) {
	r := newRig(t, config.HTTP, upgradingApp("websocket", echoBytes))
	r.upgrade("").conn.Close()
	r.check(r.proxy.Shutdown(t.Context()))
	equal(t, receive(t, r.statuses), containerName+" 101")
	equal(t, len(r.statuses), 0)
}

func TestNoRecordIsMadeWhileNobodyListens(t *testing.T) {
	x := newExchange(New(Options{}), nil, httptest.NewRequest(http.MethodGet, "/", nil))
	equal(t, x.newRecord(recordRequest) == record{}, true)
	equal(t, testing.AllocsPerRun(10, x.emitRecord), 0)
}
