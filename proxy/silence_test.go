package proxy

import (
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/proxy/internal/netutil"
)

func TestSilenceCountsFromTheLastByteEitherWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		var gaveUp atomic.Bool
		conn := &watchedConn{Conn: near, activity: activity{began: time.Now()}}
		defer afterSilence(time.Minute, conn.silence, func() { gaveUp.Store(true) })()
		defer conn.Close()
		go echoBytes(far)

		for _, use := range []func([]byte) (int, error){conn.Write, conn.Read} {
			time.Sleep(59 * time.Second)
			_, _ = use(make([]byte, 1))
		}
		time.Sleep(59 * time.Second)
		equal(t, gaveUp.Load(), false)
		time.Sleep(2 * time.Second)
		equal(t, gaveUp.Load(), true)
	})
}

func TestMaxSilenceFreesTheService(t *testing.T) {
	// This app stays even when the client has gone.
	stalled := func(conn net.Conn) {
		_, _ = io.WriteString(conn, "hi")
		<-t.Context().Done()
	}
	for name, c := range map[string]struct {
		scheme  config.Scheme
		app     app
		connect func(*rig) *rawClient
	}{
		"TCP":       {config.TCP, tcpApp(stalled), (*rig).connect},
		"WebSocket": {config.HTTP, upgradingApp("websocket", stalled), func(r *rig) *rawClient { return r.raw(handshake) }},
	} {
		for _, state := range []string{"open", "half closed"} {
			t.Run(name+" "+state, func(t *testing.T) {
				r := newRig(t, c.scheme, c.app, func(r *rig) { r.MaxSilence = 100 * time.Millisecond })
				client := c.connect(r)
				_, _ = client.Peek(1)
				if state == "half closed" {
					r.check(netutil.CloseWrite(client.conn))
				}
				r.rest(client)
				r.awaitLeases(0)
				equal(t, r.starts(), 1)
			})
		}
	}
}
