package proxy

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

const (
	maxQueuedDatagrams = 256
	// flowSilence ends a flow, unless max_silence or a shorter idle timeout does.
	flowSilence = 30 * time.Second
	// drainSilence ends a quiet flow, and any during shutdown.
	drainSilence = time.Second
)

// flow is one client's exchange of datagrams with the app. It holds a lease
// until it falls silent.
type flow struct {
	activity
	listener *udpListener
	client   netip.AddrPort
	control  []byte
	quiet    *config.QuietRule // set while it has sent nothing else
	queue    chan []byte
	cancel   context.CancelFunc
}

func (f *flow) run(ctx context.Context) {
	l := f.listener
	for again := true; again; {
		app, err := l.proxy.connect(ctx, streamKey{listenKey: l.key}.summons("a UDP flow", f.client.Addr(), f.quiet != nil), false)
		if err == nil {
			f.exchange(ctx, app)
		} else if f.quiet != nil && len(f.quiet.Reply) > 0 && errors.Is(err, watcher.ErrAsleep) {
			f.reply(f.quiet.Reply)
		}
		// Deciding under the lock strands no datagram that arrives as the flow ends.
		l.mu.Lock()
		if again = err == nil && len(f.queue) > 0 && ctx.Err() == nil; !again {
			l.forget(f)
		}
		l.mu.Unlock()
	}
}

// exchange carries datagrams until silence, or until the app's address is in doubt.
func (f *flow) exchange(ctx context.Context, app *link) {
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		f.answer(app)
	}()
	defer func() {
		app.end()
		<-answered
	}()

	limit := flowLimit(app.route)
	if f.quiet != nil {
		limit = min(limit, drainSilence) // a sleep that is due waits for it
	}
	draining := f.listener.proxy.draining.Done()
	silent := time.NewTimer(limit)
	defer silent.Stop()
	for {
		select {
		case datagram := <-f.queue:
			f.send(app, datagram)
		case <-draining:
			limit, draining = min(limit, drainSilence), nil
			silent.Reset(limit)
		case <-silent.C:
			left := limit - f.silence()
			if left <= 0 {
				return
			}
			silent.Reset(left)
		case <-app.lease.Context.Done():
			return
		case <-ctx.Done():
			return
		}
	}
}

func flowLimit(route *Route) time.Duration {
	if route.MaxSilence > 0 {
		return route.MaxSilence
	}
	if idle := route.Sleep.IdleTimeout; idle > 0 {
		return min(idle, flowSilence)
	}
	return flowSilence
}

func (f *flow) send(app *link, datagram []byte) {
	f.listener.mu.Lock()
	f.listener.queued -= len(datagram)
	f.listener.mu.Unlock()
	f.touch()
	// IPv6 carries larger datagrams than IPv4, which is no fault of the app's.
	if _, err := app.Write(datagram); err != nil && !errors.Is(err, syscall.EMSGSIZE) {
		app.lease.Doubt()
	}
}

func (f *flow) answer(app *link) {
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
		f.reply(datagram[:n])
	}
}

func (f *flow) reply(datagram []byte) {
	conn := f.listener.conn
	// A broadcast address is no source to answer from, so let the kernel choose.
	if _, _, err := conn.WriteMsgUDPAddrPort(datagram, f.control, f.client); err != nil {
		_, _ = conn.WriteToUDPAddrPort(datagram, f.client)
	}
}
