package upstream

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/proxy/internal/netutil"
	"dormouse/watcher"
)

const (
	// testTimeout bounds a wait. Only a failing test waits for that long.
	testTimeout = 30 * time.Second

	okHead      = "HTTP/1.1 200 OK\r\n"
	chunkedHead = okHead + "Transfer-Encoding: chunked\r\n"
	sizedHello  = okHead + "Content-Length: 5\r\n\r\nhello"
	// forged is a response that no request for /next may get.
	forged = okHead + "Content-Length: 6\r\n\r\nforged"
)

// scripts are what has broken other proxies. kept tells whether the connection serves again, if the app leaves it open.
var scripts = map[string]struct {
	method, text string
	kept         bool
}{
	"sized":                     {"GET", sizedHello, true},
	"empty":                     {"GET", okHead + "Content-Length: 0\r\n\r\n", true},
	"bare line feeds":           {"GET", "HTTP/1.1 200 OK\nContent-Length: 1\n\na", true},
	"told to close":             {"GET", okHead + "Connection: close\r\nContent-Length: 1\r\n\r\na", false},
	"HTTP/1.0":                  {"GET", "HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\na", false},
	"HTTP/1.0 kept alive":       {"GET", "HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length: 1\r\n\r\na", true},
	"HEAD with a length":        {"HEAD", okHead + "Content-Length: 5\r\n\r\n", true},
	"HEAD chunked":              {"HEAD", chunkedHead + "\r\n", true},
	"HEAD with a body":          {"HEAD", okHead + "Content-Length: 44\r\n\r\n" + forged, false},
	"204":                       {"GET", "HTTP/1.1 204 No Content\r\n\r\n", true},
	"204 with a body":           {"GET", "HTTP/1.1 204 No Content\r\nContent-Length: 44\r\n\r\n" + forged, false},
	"304 with a length":         {"GET", "HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\n", true},
	"304 with chunks":           {"GET", "HTTP/1.1 304 Not Modified\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", false},
	"several 1xx":               {"GET", "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + sizedHello, true},
	"1xx with a length":         {"GET", "HTTP/1.1 102 Processing\r\nContent-Length: 5\r\n\r\n" + sizedHello, true},
	"status below 100":          {"GET", "HTTP/1.1 099 Odd\r\nContent-Length: 0\r\n\r\n", false},
	"101 unasked":               {"GET", "HTTP/1.1 101 Switching Protocols\r\n\r\n", false},
	"chunks":                    {"GET", chunkedHead + "\r\n2;x=y\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n", true},
	"chunks and a length":       {"GET", chunkedHead + "Content-Length: 1\r\n\r\n5\r\nhello\r\n0\r\n\r\n", true},
	"trailers":                  {"GET", chunkedHead + "Trailer: A, B\r\n\r\n1\r\na\r\n0\r\nA: 1\r\nC: 3\r\n\r\n", true},
	"bad chunk size":            {"GET", chunkedHead + "\r\n1\r\na\r\nzz\r\n", false},
	"chunk longer than it says": {"GET", chunkedHead + "\r\n1\r\nabc\r\n0\r\n\r\n", false},
	"bad trailer":               {"GET", chunkedHead + "\r\n0\r\nnonsense\r\n\r\n", false},
	"unknown coding":            {"GET", okHead + "Transfer-Encoding: gzip\r\n\r\n", false},
	"two lengths":               {"GET", okHead + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", false},
	"surplus response":          {"GET", sizedHello + forged, false},
	"surplus after chunks":      {"GET", chunkedHead + "\r\n0\r\n\r\n" + forged, false},
	"surplus line":              {"GET", sizedHello + "\r\n", false},
	"not HTTP":                  {"GET", "SSH-2.0-OpenSSH\r\n", false},
}

// unfinishedScripts end only because the app hangs up.
var unfinishedScripts = []string{
	"", "HTTP/1.1 2", okHead, "HTTP/1.1 103 Early Hints\r\n\r\n", okHead + "\r\nto the end", okHead + "Content-Length: 9\r\n\r\nshort",
	chunkedHead + "\r\n5\r\nhe", chunkedHead + "\r\n1\r\na\r\n", chunkedHead + "\r\n0\r\nA: 1\r\n",
}

// scriptedApp responds to /next with "next", and to any other request by its script.
type scriptedApp struct {
	*backend
	pool                  *pool
	tb                    testing.TB
	address               string
	connections, arrivals atomic.Int32 // arrivals leaves out /next
}

func newScriptedApp(tb testing.TB, script func(net.Conn, *http.Request)) *scriptedApp {
	tb.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(tb, err)
	a := &scriptedApp{tb: tb, address: l.Addr().String()}
	a.backend = newBackend(Destination{Route: &config.Route{Scheme: config.HTTP}, Target: &watcher.Target{Address: a.address, Context: tb.Context()}})
	a.pool = a.transports[0].(*pool)
	var serving sync.WaitGroup
	serving.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			a.connections.Add(1)
			serving.Go(func() { a.serve(conn, script) })
		}
	})
	tb.Cleanup(func() {
		l.Close()
		serving.Wait()
		a.close()
	})
	return a
}

func (a *scriptedApp) serve(conn net.Conn, script func(net.Conn, *http.Request)) {
	defer context.AfterFunc(a.tb.Context(), func() { conn.Close() })()
	defer conn.Close()
	_ = conn.(*net.TCPConn).SetLinger(0) // or fuzzing would use up the ports
	in := bufio.NewReader(conn)
	for req, err := http.ReadRequest(in); err == nil; req, err = http.ReadRequest(in) {
		if req.URL.Path == "/next" {
			fmt.Fprint(conn, okHead+"Content-Length: 4\r\n\r\nnext")
		} else {
			a.arrivals.Add(1)
			script(conn, req)
		}
	}
}

func says(text string, hangsUp bool) func(net.Conn, *http.Request) {
	return func(conn net.Conn, _ *http.Request) {
		_, _ = io.WriteString(conn, text)
		if hangsUp {
			_ = netutil.CloseWrite(conn)
		}
	}
}

// outcome is all that the proxy learns from an attempt.
type outcome struct {
	Early                []string
	Status               int
	Length               int64
	Header, Trailer      http.Header
	Body                 string
	Broken               bool
	Connected, Responded bool
}

// recordingClient is a client that records each 1xx.
type recordingClient struct {
	Downstream
	informational []string
}

func (c *recordingClient) WriteInformational(status int, header http.Header) {
	c.informational = append(c.informational, fmt.Sprint(status, header))
}

func (a *scriptedApp) attempt(ctx context.Context, method, path string) *Attempt {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+a.address+path, nil)
	testenv.Check(a.tb, err)
	return &Attempt{Request: *req, Downstream: new(recordingClient)}
}

func (a *scriptedApp) ask(send func(*Attempt) (*http.Response, error), method, path string) (o outcome) {
	ctx, cancel := context.WithTimeout(a.tb.Context(), testTimeout)
	defer cancel()
	d := a.attempt(ctx, method, path)
	res, err := send(d)
	if err == nil {
		defer res.Body.Close()
		var body []byte
		if res.StatusCode != http.StatusSwitchingProtocols { // which is refused unread
			body, err = io.ReadAll(res.Body)
		}
		o = outcome{Status: res.StatusCode, Length: res.ContentLength, Header: res.Header, Trailer: res.Trailer, Body: string(body)}
	}
	testenv.Check(a.tb, ctx.Err())
	o.Broken, o.Early, o.Connected, o.Responded = err != nil, d.Downstream.(*recordingClient).informational, d.connected.Load(), d.responded.Load()
	return o
}

func (a *scriptedApp) wantNext() {
	a.tb.Helper()
	equal(a.tb, a.ask(a.pool.send, "GET", "/next").Body, "next")
}

// compareWithStandard plays a script to the standard transport, and to the pool on a new connection and a kept one.
func compareWithStandard(t *testing.T, method string, script func(net.Conn, *http.Request)) *scriptedApp {
	t.Helper()
	a := newScriptedApp(t, script)
	want := a.ask(a.standard.send, method, "/")
	equal(t, a.ask(a.pool.send, method, "/"), want)
	a.pool.close()
	a.pool = &pool{target: a.pool.target}
	a.transports[0] = a.pool
	a.wantNext()
	equal(t, a.ask(a.pool.send, method, "/"), want)
	equal(t, a.arrivals.Load(), 3)
	return a
}

// silenceStandardLog drops what the standard transport logs about surplus bytes.
func silenceStandardLog(tb testing.TB) {
	tb.Helper()
	out := log.Writer()
	log.SetOutput(io.Discard)
	tb.Cleanup(func() { log.SetOutput(out) })
}

func TestPoolReadsResponsesAsTheStandardTransportDoes(t *testing.T) {
	silenceStandardLog(t)
	for name, c := range scripts {
		t.Run(name, func(t *testing.T) {
			a := compareWithStandard(t, c.method, says(c.text, false))
			before := a.connections.Load()
			a.wantNext()
			equal(t, a.connections.Load() == before, c.kept)
		})
	}
}

func FuzzPoolAgainstTheStandardTransport(f *testing.F) {
	silenceStandardLog(f)
	for _, c := range scripts {
		f.Add(c.text, c.method == "HEAD", uint16(len(c.text)/2))
	}
	for _, text := range unfinishedScripts {
		f.Add(text, false, uint16(0))
	}
	f.Fuzz(func(t *testing.T, text string, head bool, split uint16) {
		method, at := "GET", min(int(split), len(text))
		if head {
			method = "HEAD"
		}
		a := compareWithStandard(t, method, func(conn net.Conn, req *http.Request) {
			says(text[:at], false)(conn, req)
			says(text[at:], true)(conn, req)
		})
		a.awaitStale()
		a.wantNext()
	})
}

// awaitStale waits until whatever the app has done to an idle connection has reached our end.
func (a *scriptedApp) awaitStale() {
	if c := a.pool.take(); c != nil {
		testenv.Check(a.tb, c.socket.Read(func(fd uintptr) bool {
			_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
			return !errors.Is(err, syscall.EAGAIN)
		}))
		a.pool.put(c)
	}
}

func TestPoolDropsAConnectionThatWasTouchedWhileIdle(t *testing.T) {
	for name, touch := range map[string]func(net.Conn, *http.Request){
		"closed":      says("", true),
		"reset":       func(conn net.Conn, _ *http.Request) { conn.Close() },
		"a late body": says(forged, false),
		"a late 408":  says("HTTP/1.1 408 Request Timeout\r\n\r\n", true),
	} {
		t.Run(name, func(t *testing.T) {
			idle := make(chan struct{})
			a := newScriptedApp(t, func(conn net.Conn, req *http.Request) {
				fmt.Fprint(conn, okHead+"Content-Length: 44\r\n\r\n")
				<-idle
				touch(conn, req)
			})
			equal(t, a.ask(a.pool.send, "HEAD", "/").Status, 200)
			close(idle)
			a.awaitStale()
			a.wantNext()
			equal(t, a.connections.Load(), 2)
		})
	}
}

func TestPoolLeavesOtherRequestsUnsent(t *testing.T) {
	a := newScriptedApp(t, says(sizedHello, false))
	for name, change := range map[string]func(*http.Request){
		"a POST":       func(r *http.Request) { r.Method = "POST" },
		"a CONNECT":    func(r *http.Request) { r.Method = "CONNECT" },
		"an upload":    func(r *http.Request) { r.Body, r.ContentLength = io.NopCloser(strings.NewReader("a")), 1 },
		"an upgrade":   func(r *http.Request) { r.Header.Set("Upgrade", "websocket") },
		"long headers": func(r *http.Request) { r.Header.Set("Cookie", strings.Repeat("a", maxPooledRequest)) },
	} {
		t.Run(name, func(t *testing.T) {
			d, before := a.attempt(t.Context(), "GET", "/"), a.arrivals.Load()
			change(&d.Request)
			if _, err := a.pool.send(d); !errors.Is(err, errUnsuitable) { //nolint:bodyclose // there is none
				t.Fatal(err)
			}
			if got := bodyOf(a.send(d)); got != "hello" || a.arrivals.Load() != before+1 {
				t.Fatalf("got %+v after %d arrivals", got, a.arrivals.Load()-before)
			}
		})
	}
}

func TestEndlessHeadersAreCutOff(t *testing.T) {
	line := "A: " + strings.Repeat("a", 1<<20) + "\r\n"
	a := newScriptedApp(t, func(conn net.Conn, _ *http.Request) {
		for _, err := io.WriteString(conn, okHead); err == nil; {
			_, err = io.WriteString(conn, line)
		}
	})
	equal(t, a.ask(a.pool.send, "GET", "/"), a.ask(a.standard.send, "GET", "/"))
}

func TestAppSeesItsClientHangUp(t *testing.T) {
	for name, text := range map[string]string{"before the response": "", "during the body": chunkedHead + "\r\n1\r\na\r\n"} {
		for _, way := range []string{"standard", "pool", "pool, kept"} {
			t.Run(name+", "+way, func(t *testing.T) {
				ctx, leave := context.WithCancel(t.Context())
				defer leave()
				closed := make(chan struct{})
				a := newScriptedApp(t, func(conn net.Conn, _ *http.Request) {
					fmt.Fprint(conn, text)
					if text == "" {
						leave()
					}
					_, _ = io.Copy(io.Discard, conn)
					close(closed)
				})
				send := a.pool.send
				if way == "standard" {
					send = a.standard.send
				} else if way != "pool" {
					a.wantNext()
				}
				res, err := send(a.attempt(ctx, "GET", "/"))
				leave()
				if err == nil {
					defer res.Body.Close()
					_, err = io.ReadAll(res.Body)
				}
				equal(t, err != nil, true)
				select {
				case <-closed:
				case <-time.After(testTimeout):
					t.Fatal("the app's connection is still open")
				}
				a.wantNext()
				equal(t, a.arrivals.Load(), 1)
			})
		}
	}
}

func TestBodyLeftUnreadIsNotTakenForTheNextResponse(t *testing.T) {
	a := newScriptedApp(t, says(okHead+"Content-Length: 44\r\n\r\n", false))
	res, err := a.pool.send(a.attempt(t.Context(), "GET", "/"))
	testenv.Check(t, err)
	res.Body.Close()
	a.wantNext()
	equal(t, a.connections.Load(), 2)
}

func TestIdleConnectionsExpireOldestFirst(t *testing.T) {
	a := newScriptedApp(t, says(sizedHello, false))
	first, err := a.pool.send(a.attempt(t.Context(), "GET", "/"))
	a.wantNext()
	equal(t, bodyOf(first, err), "hello")
	younger, older := a.pool.take(), a.pool.take()
	a.pool.put(older)
	a.pool.put(younger)

	a.pool.mu.Lock()
	older.idleSince, younger.idleSince = time.Now().Add(-IdleConnTimeout), time.Now().Add(time.Hour)
	a.pool.expiry.Reset(0)
	a.pool.mu.Unlock()
	testenv.Eventually(t, "the older one is closed", func() bool { return errors.Is(older.SetDeadline(time.Time{}), net.ErrClosed) })
	a.wantNext()
	equal(t, a.connections.Load(), 2)
}

// bodyOf returns the whole body of a response, or else the text of the error.
func bodyOf(res *http.Response, err error) string {
	if err != nil {
		return err.Error()
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		return err.Error()
	}
	return string(body)
}

func equal[T any](tb testing.TB, got, want T) {
	tb.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		tb.Fatalf("(-want +got):\n%s", diff)
	}
}
