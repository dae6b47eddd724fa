package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
)

// drain begins a shutdown, which lasts until the time is called.
func (r *rig) drain() (result <-chan error, timeUp func()) {
	r.Helper()
	ctx, cancel := context.WithCancel(r.Context())
	result = background(func() error { return r.proxy.Shutdown(ctx) })
	testenv.Eventually(r, "new clients are refused", func() bool {
		conn, err := net.Dial("tcp", r.front)
		return err != nil || conn.Close() != nil
	})
	return result, cancel
}

func (r *rig) wantCutShort(result <-chan error) {
	r.Helper()
	if err := receive(r, result); !errors.Is(err, context.Canceled) {
		r.Fatalf("Shutdown returned %v", err)
	}
	r.awaitLeases(0)
}

func TestShutdownLetsHeldRequestsFinish(t *testing.T) {
	eachProtocol(t, hello, func(r *rig) {
		release := r.block(fake.Start)
		got := r.getLater("/")
		r.awaitHeld(1)
		result, _ := r.drain()
		release()
		r.want(receive(r, got), 200, "hello")
		r.client.CloseIdleConnections()
		r.check(receive(r, result))
	})
}

func TestShutdownLetsAFlowGetItsResponse(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho)
	release := r.block(fake.Start)
	c := r.connect().send("hello")
	r.awaitHeld(1)
	result, _ := r.drain()
	release()
	r.expect(c, "hello")
	r.check(receive(t, result))
}

func TestShutdownWaitsForConnectionsUntilItsLimit(t *testing.T) {
	for name, c := range map[string]struct {
		scheme  config.Scheme
		app     app
		connect func(*rig) *rawClient
	}{
		"TCP":       {config.TCP, tcpApp(echoBytes), (*rig).connect},
		"WebSocket": {config.HTTP, upgradingApp("websocket", echoBytes), func(r *rig) *rawClient { return r.upgrade("") }},
	} {
		for _, end := range []string{"finished", "cut off"} {
			t.Run(name+" "+end, func(t *testing.T) {
				r := newRig(t, c.scheme, c.app)
				client := c.connect(r).echo("before")
				result, timeUp := r.drain()
				client.echo("during")
				equal(t, len(result), 0)
				if end == "finished" {
					client.conn.Close()
					r.check(receive(t, result))
					return
				}
				timeUp()
				client.wantClosed()
				r.wantCutShort(result)
			})
		}
	}
}

func TestShutdownPassesNothingCutOffAsAResponse(t *testing.T) {
	eachProtocol(t, inTwoParts(nil), func(r *rig) {
		body := r.open(r.request("GET", "/", nil))
		r.expect(body, "first")
		result, timeUp := r.drain()
		timeUp()
		if _, err := io.ReadAll(body); err == nil {
			r.Fatal("the body ended cleanly")
		}
		r.wantCutShort(result)
	})
	t.Run("held", func(t *testing.T) {
		r := newRig(t, config.HTTP, neverListens)
		c := r.raw("GET / HTTP/1.1\r\nHost: app.test\r\n\r\n")
		r.awaitHeld(1)
		r.proxy.kill() // as Shutdown does, a moment before it closes connections
		c.wantClosed()
	})
}

func TestNoListenerOpensAfterShutdown(t *testing.T) {
	eachStream(t, func(r *rig, _ app) {
		r.check(r.proxy.Shutdown(r.Context()))
		r.publish(r.Route)
		other, err := r.takePort()
		r.check(err)
		other.Close()
	})
}
