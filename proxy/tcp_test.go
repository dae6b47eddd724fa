package proxy

import (
	"fmt"
	"io"
	"net"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/proxy/internal/netutil"
)

func respondAtEOF(conn net.Conn) {
	n, _ := io.Copy(io.Discard, conn)
	fmt.Fprint(conn, n, " bytes")
}

func TestTCPBytesSentDuringAWakeArrive(t *testing.T) {
	r := newRig(t, config.TCP, tcpApp(echoBytes))
	release := r.block(fake.Start)
	c := r.connect().send("first")
	r.awaitHeld(1)
	release()
	r.expect(c.send(" second"), "first second")
}

func TestTCPClientMayHalfClose(t *testing.T) {
	r := newRig(t, config.TCP, tcpApp(respondAtEOF))
	r.coldAndAwake(func() {
		c := r.connect().send("12345")
		r.check(netutil.CloseWrite(c.conn))
		equal(t, r.rest(c), "5 bytes")
		r.awaitLeases(0)
	})
}

func TestTCPAppMaySpeakFirstAndHalfClose(t *testing.T) {
	heard := make(chan string, 1)
	r := newRig(t, config.TCP, tcpApp(func(conn net.Conn) {
		fmt.Fprint(conn, "greeting")
		_ = netutil.CloseWrite(conn)
		if got, _ := io.ReadAll(conn); len(got) > 0 { // a probe says nothing
			heard <- string(got)
		}
	}))
	c := r.connect()
	equal(t, r.rest(c), "greeting")
	c.send("reply").conn.Close()
	equal(t, receive(t, heard), "reply")
}

func TestTCPClientIsClosedWhenTheWakeFails(t *testing.T) {
	r := newRig(t, config.TCP, neverListens)
	c := r.connect()
	r.crashDuringWake()
	c.wantClosed()
}
