package proxy

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"testing"

	"github.com/coder/websocket"

	"dormouse/config"
	"dormouse/proxy/internal/netutil"
)

const handshake = "GET / HTTP/1.1\r\nHost: app.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"

// upgradingApp switches to protocol, and hands the connection to serve.
func upgradingApp(protocol string, serve func(net.Conn)) app {
	return rawHTTPApp(func(conn net.Conn, _ *http.Request) {
		fmt.Fprintf(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: %s\r\n\r\n", protocol)
		serve(conn)
	})
}

// upgrade sends early on the heels of the handshake.
func (r *rig) upgrade(early string) *rawClient {
	r.Helper()
	c := r.raw(handshake + early)
	r.want(c.readResponse("GET"), 101, "")
	return c
}

func TestWebSocketCarriesMessagesAndKeepsALease(t *testing.T) {
	for _, scheme := range []config.Scheme{config.HTTP, config.H2C, config.HTTPS} {
		t.Run(string(scheme), func(t *testing.T) {
			seen := make(chan http.Header, 1)
			r := newRig(t, scheme, httpApp(func(w http.ResponseWriter, req *http.Request) {
				seen <- req.Header
				if ws, err := websocket.Accept(w, req, nil); err == nil {
					echoBytes(websocket.NetConn(t.Context(), ws, websocket.MessageText))
				}
			}))
			ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
			defer cancel()
			r.coldAndAwake(func() {
				ws, _, err := websocket.Dial(ctx, "ws://app.test/", &websocket.DialOptions{HTTPClient: r.client}) //nolint:bodyclose // ws owns it
				r.check(err)
				h := <-seen
				equal(t, append(h["Sec-Websocket-Protocol"], h["Sec-Websocket-Extensions"]...), nil)
				r.check(ws.Write(ctx, websocket.MessageText, []byte("hello")))
				_, got, err := ws.Read(ctx)
				r.check(err)
				equal(t, string(got), "hello")
				r.wantBusy()
				r.check(ws.Close(websocket.StatusNormalClosure, ""))
				equal(t, receive(t, r.statuses), containerName+" 101")
				r.awaitLeases(0)
			})
		})
	}
}

func TestBytesStraightAfterAHandshakeArrive(t *testing.T) {
	r := newRig(t, config.HTTP, upgradingApp("websocket", echoBytes))
	r.coldAndAwake(func() {
		c := r.upgrade("early")
		r.expect(c.send(" late"), "early late")
	})
}

func TestUpgradedConnectionPassesOnAHalfClose(t *testing.T) {
	r := newRig(t, config.HTTP, upgradingApp("websocket", respondAtEOF))
	c := r.upgrade("").send("12345")
	r.check(netutil.CloseWrite(c.conn))
	equal(t, r.rest(c), "5 bytes")
}

func TestUpgradeToAnotherProtocolIsCutOff(t *testing.T) {
	closed := make(chan struct{})
	r := newRig(t, config.HTTP, upgradingApp("other", func(conn net.Conn) {
		_, _ = io.Copy(io.Discard, conn)
		close(closed)
	}))
	equal(t, r.raw(handshake).readResponse("GET").status, 502)
	receive(t, closed)
}
