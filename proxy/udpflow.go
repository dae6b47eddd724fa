package proxy

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

const (
	maxQueuedDatagrams = 256
	// defaultFlowSilence is the silence that ends a flow, unless max_silence or a shorter idle timeout applies.
	defaultFlowSilence = 30 * time.Second
	// shortFlowSilence is the silence that ends a quiet flow, and every flow during shutdown.
	shortFlowSilence = time.Second
)

// udpFlow is the datagrams between one client and the app. It keeps a lease until it falls silent.
type udpFlow struct {
	activity
	listener *udpListener
	client   netip.AddrPort
	// control is the control message for replies. See [replyControl].
	control []byte
	// quiet is set if every datagram of the flow has matched a quiet rule.
	quiet  *config.QuietRule
	queue  chan []byte
	cancel context.CancelFunc
	// bytesIn and bytesOut count the datagrams from and to the client. Each is written by one goroutine at a time.
	bytesIn, bytesOut int64
}

// run connects the flow to the app and forwards its datagrams, and connects again if datagrams are still
// queued when that ends. A quiet flow to a sleeping service gets its rule's reply instead. Then run removes
// the flow from its listener, and emits its [record] under the name service.
func (f *udpFlow) run(ctx context.Context, service string) {
	l := f.listener
	request := newStreamRequest(streamKey{listenKey: l.key}, "a UDP flow", f.client.Addr(), f.quiet != nil)
	rec := record{kind: recordUDP, client: f.client.Addr().Unmap(), service: service, began: f.began}
	for again := true; again; {
		heldSince := time.Now()
		app, err := l.proxy.connect(ctx, request, false)
		rec.held += time.Since(heldSince)
		rec.err = err
		if err == nil {
			f.forward(ctx, app)
		} else if f.quiet != nil && len(f.quiet.Reply) > 0 && errors.Is(err, watcher.ErrAsleep) {
			f.sendToClient(f.quiet.Reply)
		}
		// This is decided under the lock, so that a datagram which arrives as the flow ends is not lost.
		l.mu.Lock()
		again = err == nil && len(f.queue) > 0 && ctx.Err() == nil
		if !again {
			l.endFlowLocked(f)
		}
		l.mu.Unlock()
	}
	rec.bytesIn, rec.bytesOut = f.bytesIn, f.bytesOut
	l.proxy.emit(rec)
}

// forward passes datagrams both ways until the flow falls silent, ctx ends, the app's
// address is no longer valid, or no more replies can be read. Then it releases app.
func (f *udpFlow) forward(ctx context.Context, app *appConn) {
	ctx, cancel := context.WithCancel(ctx)
	var replies sync.WaitGroup
	replies.Go(func() {
		defer cancel()
		f.copyReplies(app)
	})
	defer replies.Wait()
	defer app.release()

	limit := flowSilenceLimit(app.route)
	if f.quiet != nil {
		limit = min(limit, shortFlowSilence) // a sleep that is due has to wait for the flow
	}
	defer afterSilence(limit, f.silence, cancel)()
	draining := f.listener.proxy.draining.Done()
	for {
		select {
		case datagram := <-f.queue:
			f.sendToApp(app, datagram)
		case <-draining:
			draining = nil
			defer afterSilence(shortFlowSilence, f.silence, cancel)()
		case <-app.lease.Context.Done():
			return
		case <-ctx.Done():
			return
		}
	}
}

// flowSilenceLimit returns how long a flow on route may be silent before it ends: the route's max_silence,
// or else defaultFlowSilence or the idle timeout, whichever is shorter.
func flowSilenceLimit(route *Route) time.Duration {
	if route.MaxSilence > 0 {
		return route.MaxSilence
	}
	if idle := route.Sleep.IdleTimeout; idle > 0 {
		return min(idle, defaultFlowSilence)
	}
	return defaultFlowSilence
}

// sendToApp sends a datagram that has been taken from the queue, and counts it as no longer queued. If that
// fails, other than because the datagram is too large, it has the app's target probed again.
func (f *udpFlow) sendToApp(app *appConn, datagram []byte) {
	f.listener.mu.Lock()
	f.listener.queuedBytes -= len(datagram)
	f.listener.mu.Unlock()
	f.touch()
	f.bytesIn += int64(len(datagram))
	// IPv6 carries larger datagrams than IPv4, so EMSGSIZE does not mean that the app is down.
	if _, err := app.Write(datagram); err != nil && !errors.Is(err, syscall.EMSGSIZE) {
		app.lease.Doubt()
	}
}

// copyReplies passes the app's datagrams to the client until reading from app fails.
// Unless the flow has closed app itself, it then has the app's target probed again.
func (f *udpFlow) copyReplies(app *appConn) {
	datagram := make([]byte, maxDatagram)
	for {
		n, err := app.Read(datagram)
		if err != nil {
			if !errors.Is(err, net.ErrClosed) {
				app.lease.Doubt() // the port is closed
			}
			return
		}
		f.touch()
		f.sendToClient(datagram[:n])
	}
}

// sendToClient sends a datagram to the flow's client, from the address that the client wrote to. It ignores errors.
func (f *udpFlow) sendToClient(datagram []byte) {
	f.bytesOut += int64(len(datagram))
	conn := f.listener.conn
	// If the client wrote to a broadcast address, that cannot be the source, so the second try lets the kernel choose.
	if _, _, err := conn.WriteMsgUDPAddrPort(datagram, f.control, f.client); err != nil {
		_, _ = conn.WriteToUDPAddrPort(datagram, f.client)
	}
}
