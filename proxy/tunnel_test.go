package proxy

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// Nodes of different versions have to agree on these bytes.
func TestOwnersReplyToATunnel(t *testing.T) {
	for want, failure := range []error{nil, watcher.ErrAsleep, fmt.Errorf("wrapped: %w", ErrMoved), watcher.ErrTimeout} {
		r := newRig(t, config.TCP, tcpApp(echoBytes))
		if failure != nil {
			r.Service = refusing{err: failure}
			r.publish(r.Route)
		}
		c := r.dial("tcp", r.linkTo(r.proxy).streams)
		_, err := fmt.Fprintf(datagramConn{c.conn}, `{"scheme":"tcp","listen":%q}`, r.Listen())
		r.check(err)
		got, err := c.ReadByte()
		r.check(err)
		equal(t, int(got), want)
	}
}

func TestLargeDatagramByWayOfAPeerStaysWhole(t *testing.T) {
	const size = 60000
	r := newRig(t, config.UDP, udpEcho)
	r.behindPeer()
	n, err := r.connect().send(strings.Repeat("a", size)).conn.Read(make([]byte, maxDatagram))
	r.check(err)
	equal(t, n, size)
}

func TestFlowByWayOfAPeerEndsWithItsTarget(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho, func(r *rig) { r.MaxSilence = time.Hour })
	r.behindPeer()
	c := r.connect().echo("before")
	other, err := r.service.Lease(t.Context(), r.Route.Route)
	r.check(err)
	other.Doubt()
	other.Return()
	r.awaitLeases(0)
	r.awaitReply(c)
}
