package proxy

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"dormouse/config"
)

func TestOnlySafeRequestsAreSentAgain(t *testing.T) {
	for name, c := range map[string]struct {
		method, body, header string
		lastWords            string // of the app, before it hangs up on the first attempt
		status, arrivals     int
	}{
		"GET":                     {"GET", "", "A: b", "", 200, 2},
		"HEAD":                    {"HEAD", "", "A: b", "", 200, 2},
		"GET with a body":         {"GET", "body", "A: b", "", 502, 1},
		"GET half answered":       {"GET", "", "A: b", "HTTP/1.1 200 OK\r\n", 502, 1},
		"GET after a 1xx":         {"GET", "", "A: b", "HTTP/1.1 103 Early Hints\r\n\r\n", 502, 1},
		"POST":                    {"POST", "body", "A: b", "", 502, 1},
		"POST without a body":     {"POST", "", "A: b", "", 502, 1},
		"POST with a key":         {"POST", "", "Idempotency-Key: k", "", 502, 1},
		"POST with the other key": {"POST", "", "X-Idempotency-Key: k", "", 502, 1},
	} {
		for _, connection := range []string{"fresh", "reused"} {
			t.Run(name+" on a "+connection+" connection", func(t *testing.T) {
				var arrivals atomic.Int32
				r := newRig(t, config.HTTP, httpApp(func(w http.ResponseWriter, req *http.Request) {
					if req.URL.Path == "/" && arrivals.Add(1) == 1 {
						_, _ = io.Copy(io.Discard, req.Body)
						conn, _, _ := http.NewResponseController(w).Hijack()
						fmt.Fprint(conn, c.lastWords)
						conn.Close()
					}
				}))
				if connection == "reused" {
					r.want(r.get("/before"), 200, "")
				}
				equal(t, r.do(r.request(c.method, "/", strings.NewReader(c.body), c.header)).status, c.status)
				equal(t, int(arrivals.Load()), c.arrivals)
			})
		}
	}
}

func TestAppThatAlwaysHangsUpIsAskedTwice(t *testing.T) {
	var arrivals atomic.Int32
	r := newRig(t, config.HTTP, rawHTTPApp(func(net.Conn, *http.Request) { arrivals.Add(1) }))
	equal(t, r.get("/").status, 502)
	equal(t, arrivals.Load(), 2)
}

func TestGetOutlivesTheAppThatTookIt(t *testing.T) {
	var doomed atomic.Bool
	arrived := make(chan struct{})
	eachProtocol(t, func(w http.ResponseWriter, req *http.Request) {
		if doomed.Swap(false) {
			arrived <- struct{}{}
			<-req.Context().Done()
			panic(http.ErrAbortHandler)
		}
		hello(w, req)
	}, func(r *rig) {
		doomed.Store(true)
		got := r.getLater("/")
		receive(r, arrived)
		r.engine.Exit(r.id, 1)
		r.want(receive(r, got), 200, "hello")
		equal(r, r.starts(), 2)
	})
}

func TestNoGetFailsOnAConnectionThatTheAppClosed(t *testing.T) {
	// The response invites reuse, so each close races the next request.
	r := newRig(t, config.HTTP, rawHTTPApp(func(conn net.Conn, _ *http.Request) {
		fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello")
	}))
	for range 200 {
		r.want(r.get("/"), 200, "hello")
	}
}

func TestPostIsSentAgainAfterAHangUpOnTheTLSHandshake(t *testing.T) {
	r := newRig(t, config.HTTPS, httpApp(echoRequest))
	r.wake()
	r.engine.Exit(r.id, 1)
	// As a published port does, once the app behind it has gone.
	relay := r.listen(fmt.Sprint("127.0.0.1:", r.Port))
	defer relay.Close()
	got := background(func() response { return r.do(r.request("POST", "/", strings.NewReader("body"))) })
	conn, err := relay.Accept()
	r.check(err)
	relay.Close()
	conn.Close()
	r.want(receive(t, got), 200, "POST / body")
}

func TestFailedDialWakesTheServiceAgain(t *testing.T) {
	eachProtocol(t, echoRequest, func(r *rig) {
		r.wake()
		r.engine.Exit(r.id, 1) // and no event says so
		r.want(r.do(r.request("POST", "/", strings.NewReader("body"))), 200, "POST / body")
		equal(r, r.starts(), 2)
	})
	t.Run("tcp", func(t *testing.T) {
		r := newRig(t, config.TCP, tcpApp(echoBytes))
		r.wake()
		r.engine.Exit(r.id, 1)
		r.connect().echo("hello")
		equal(t, r.starts(), 2)
	})
}
