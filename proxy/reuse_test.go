package proxy

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/config"
)

// racingConn is an app's connection whose idle close always crosses the next
// request: what arrives after a pause of timeout is dropped unread.
type racingConn struct {
	net.Conn
	timeout   time.Duration
	lastWrite atomic.Pointer[time.Time]
	// idle is set once the app has responded to a request on it.
	idle *atomic.Bool
}

func (c *racingConn) Write(p []byte) (int, error) {
	c.lastWrite.Store(new(time.Now()))
	return c.Conn.Write(p)
}

func (c *racingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if last := c.lastWrite.Load(); last != nil && c.idle.Load() && time.Since(*last) >= c.timeout {
		c.Close()
		return 0, io.EOF
	}
	return n, err
}

type racingListener struct {
	net.Listener
	timeout time.Duration
}

func (l racingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &racingConn{Conn: conn, timeout: l.timeout, idle: new(atomic.Bool)}, nil
}

// racingApp serves handler on racingConns. Over TLS it offers only the protocol alpn.
func racingApp(timeout time.Duration, alpn string, handler http.HandlerFunc) app {
	return func(r *rig, address string) func() {
		s := &http.Server{Protocols: new(http.Protocols), ConnContext: withConn}
		s.Handler = http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			conn := req.Context().Value(connKey{}).(net.Conn)
			if secure, ok := conn.(*tls.Conn); ok {
				conn = secure.NetConn()
			}
			if req.UserAgent() != "dormouse-probe" {
				handler(w, req)
				conn.(*racingConn).lastWrite.Store(new(time.Now()))
				conn.(*racingConn).idle.Store(true)
			}
		})
		s.Protocols.SetHTTP1(true)
		s.Protocols.SetHTTP2(true)
		s.Protocols.SetUnencryptedHTTP2(true)
		var l net.Listener = racingListener{r.listen(address), timeout}
		if r.Scheme == config.HTTPS {
			cert, _ := certificate()
			l = tls.NewListener(l, &tls.Config{Certificates: []tls.Certificate{cert}, NextProtos: []string{alpn}})
		}
		go func() { _ = s.Serve(l) }()
		return func() {
			s.Close()
			l.Close() // Serve may not have begun
		}
	}
}

func TestPostsThatComeAsTheAppClosesIdleConnectionsArriveOnce(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		scheme config.Scheme
		alpn   string
	}{"http": {config.HTTP, ""}, "h2c": {config.H2C, ""}, "https": {config.HTTPS, "http/1.1"}, "https with h2": {config.HTTPS, "h2"}} {
		for _, timeout := range []time.Duration{300 * time.Millisecond, time.Second} {
			t.Run(fmt.Sprint(name, " ", timeout), func(t *testing.T) {
				t.Parallel()
				var arrivals atomic.Int32
				r := newRig(t, c.scheme, racingApp(timeout, c.alpn, func(w http.ResponseWriter, req *http.Request) {
					arrivals.Add(1)
					echoRequest(w, req)
				}))
				for i, body := range []string{"first", "second", ""} {
					if i > 0 {
						time.Sleep(timeout)
					}
					r.want(r.do(r.request("POST", "/", strings.NewReader(body))), 200, "POST / "+body)
				}
				equal(t, arrivals.Load(), 3)
			})
		}
	}
}

func TestDiscardingConnectionsLosesNoRequestBesideIt(t *testing.T) {
	t.Parallel()
	eachProtocol(t, echoRequest, func(r *rig) {
		for round := range 8 {
			var clients sync.WaitGroup
			for i := range 8 {
				clients.Go(func() {
					method, body := "POST", strings.Repeat("a", i*1000)
					if i%4 == 1 {
						method, body = "GET", ""
					}
					if got := r.do(r.request(method, "/", strings.NewReader(body))); got.body != method+" / "+body {
						r.Errorf("%s of %d bytes: got %d %.80s", method, len(body), got.status, got.body)
					}
				})
			}
			clients.Wait()
			time.Sleep(time.Duration(8+round) * time.Millisecond) // around the first limit
		}
	})
}

func TestPostsInQuickSuccessionShareConnections(t *testing.T) {
	const posts = 300
	var connections atomic.Int32
	r := newRig(t, config.HTTP, tcpApp(func(conn net.Conn) {
		connections.Add(1)
		in := bufio.NewReader(conn)
		for req, err := http.ReadRequest(in); err == nil; req, err = http.ReadRequest(in) {
			_, _ = io.Copy(io.Discard, req.Body)
			fmt.Fprint(conn, okHead+"Content-Length: 0\r\n\r\n")
		}
	}))
	for range posts {
		r.want(r.do(r.request("POST", "/", strings.NewReader("body"))), 200, "")
	}
	// On a busy machine some pauses are long, and each of those may cost a connection.
	if made := connections.Load(); made > posts/3 {
		t.Errorf("%d POSTs took %d connections", posts, made)
	}
}
