package proxy

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/watcher"
)

func TestDatagramsSentDuringAWakeArriveOnceAndInOrder(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho)
	release := r.block(fake.Start)
	c := r.connect()
	for i := range 50 {
		c.send(fmt.Sprint(i, ";"))
	}
	r.awaitHeld(1)
	release()
	for i := range 50 {
		r.expect(c, fmt.Sprint(i, ";"))
	}
	c.echo("nothing came twice")
}

func TestEachUDPClientGetsItsOwnReplies(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho)
	a, b := r.connect().send("a"), r.connect().send("b")
	r.expect(b, "b")
	r.expect(a, "a")
	r.awaitLeases(2)
}

func TestUDPReplyComesFromTheAddressWrittenTo(t *testing.T) {
	for _, bind := range []netip.Addr{{}, netip.IPv4Unspecified()} {
		r := newRig(t, config.UDP, udpEcho, func(r *rig) { r.Bind = bind })
		// A connected socket hears no other source.
		r.dial("udp", fmt.Sprint("127.0.0.2:", r.ListenPort)).echo("hello")
	}
}

func TestSilentFlowLetsTheServiceSleep(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho, sleepsAtOnce)
	c := r.connect()
	for wakes := 1; wakes <= 2; wakes++ {
		c.send("hello")
		testenv.Eventually(t, "it has woken and slept", func() bool { return r.engine.Count(r.id, fake.Stop) == wakes })
		r.awaitState(watcher.Napping)
	}
}

func TestFlowSilenceLimit(t *testing.T) {
	for _, c := range []struct{ maxSilence, idle, want time.Duration }{
		{0, 0, defaultFlowSilence}, {0, time.Hour, defaultFlowSilence}, {0, time.Second, time.Second}, {time.Hour, time.Second, time.Hour},
	} {
		equal(t, flowSilenceLimit(&Route{Route: &config.Route{MaxSilence: c.maxSilence}, Sleep: config.Sleep{IdleTimeout: c.idle}}), c.want)
	}
}

func TestClosedUDPPortWakesTheServiceAgain(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho)
	c := r.connect().echo("before")
	r.engine.Exit(r.id, 1) // and no event says so
	c.send("lost")
	r.awaitState(watcher.Napping)
	r.awaitLeases(0)
	c.echo("after")
}

func TestFlowsEndWithTheirListener(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho, func(r *rig) { r.MaxSilence = time.Hour })
	r.connect().echo("hello")
	r.publish()
	r.awaitLeases(0)
}

// newUDPListener returns a listener that the test hands its datagrams, so that the kernel drops none.
func (r *rig) newUDPListener() *udpListener {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	r.check(err)
	r.Cleanup(func() { conn.Close() })
	return &udpListener{proxy: r.proxy, key: listenKey{config.UDP, r.Listen()}, conn: conn, flows: map[netip.AddrPort]*udpFlow{}}
}

func TestUDPQueuesAreBounded(t *testing.T) {
	for name, c := range map[string]struct{ clients, each, size, flows, queued int }{
		"datagrams of a flow": {1, 2 * maxQueuedDatagrams, 1, 1, maxQueuedDatagrams},
		"bytes of a route":    {4, maxQueuedDatagrams, 32 << 10, 2, maxQueuedBytes},
		"flows of a route":    {maxFlows + 100, 1, 1, maxFlows, maxFlows},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.UDP, udpEcho)
			r.block(fake.Start) // for good, so nothing is sent to these clients
			l := r.newUDPListener()
			for client := range c.clients {
				for range c.each {
					l.dispatch(netip.AddrPortFrom(r.Bind, uint16(1+client)), make([]byte, c.size), nil)
				}
			}
			equal(t, []int{len(l.flows), l.queuedBytes}, []int{c.flows, c.queued})
			r.awaitHeld(c.flows)
			r.proxy.kill()
			l.running.Wait()
			equal(t, []int{len(l.flows), l.queuedBytes}, []int{0, 0})
		})
	}
}

func TestOneFlowsFailureLeavesTheOthersAlone(t *testing.T) {
	for name, fail := range map[string]func(*rig){
		"evicted as it connects": func(r *rig) {
			ctx, cancel := context.WithCancel(r.Context())
			cancel()
			if app, err := r.proxy.connect(ctx, streamRequest{Scheme: config.UDP, Listen: r.Listen(), From: r.Bind}, false); err == nil {
				app.release()
			}
		},
		"a datagram that only IPv6 can carry": func(r *rig) {
			l := r.newUDPListener()
			app, err := r.proxy.connect(r.Context(), newStreamRequest(streamKey{listenKey: l.key}, "", r.Bind, false), false)
			r.check(err)
			defer app.release()
			(&udpFlow{listener: l}).sendToApp(app, make([]byte, 65527))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.UDP, udpEcho)
			other, err := r.service.Lease(t.Context(), r.Route.Route)
			r.check(err)
			defer other.Return()
			fail(r)
			r.check(other.Context.Err())
		})
	}
}

func TestFlowToAFixedAddressGetsRepliesOnceItsPortOpens(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho)
	r.Service, r.Host = nil, "127.0.0.1"
	r.publish(r.Route)
	c := r.connect().send("lost")
	time.Sleep(50 * time.Millisecond) // for the closed port to refuse it
	defer udpEcho(r, fmt.Sprint("127.0.0.1:", r.Port))()
	r.awaitReply(c)
}

// awaitReply sends datagrams until one of them gets a reply.
func (r *rig) awaitReply(c *rawClient) {
	r.Helper()
	testenv.Eventually(r, "a reply arrives", func() bool {
		r.check(c.send("hello").conn.SetReadDeadline(time.Now().Add(50 * time.Millisecond)))
		_, err := c.conn.Read(make([]byte, 16))
		return err == nil
	})
}
