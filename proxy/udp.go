package proxy

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"dormouse/config"
)

const (
	maxDatagram = 64 << 10
	// maxFlows bounds the clients of one route. A newcomer takes the place of
	// the quietest of a sample.
	maxFlows       = 2048
	evictionSample = 16
	// maxQueuedBytes bounds what all flows of a route hold for the app.
	maxQueuedBytes = 16 << 20
)

// udpListener sorts the datagrams of one route into flows, one for each client.
type udpListener struct {
	proxy *Proxy
	key   listenKey
	conn  *net.UDPConn

	mu      sync.Mutex
	flows   map[netip.AddrPort]*flow
	queued  int // bytes
	flowing sync.WaitGroup
}

func (p *Proxy) listenUDP(key listenKey) (closeListener func(), err error) {
	address, err := net.ResolveUDPAddr("udp", key.address)
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenUDP("udp", address)
	if err != nil {
		return nil, err
	}
	// Ask which of our addresses each datagram came to. A socket knows one
	// family or both, so one of these may fail.
	_ = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	_ = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true)

	l := &udpListener{proxy: p, key: key, conn: conn, flows: map[netip.AddrPort]*flow{}}
	p.working.Go(l.serve)
	return func() {
		if p.draining.Err() == nil {
			conn.Close() // another route may want the port at once
		} else {
			_ = conn.SetReadDeadline(time.Now()) // stop reading, but let answers out
		}
	}, nil
}

func (l *udpListener) serve() {
	defer l.conn.Close()
	defer l.flowing.Wait()
	datagram, control := make([]byte, maxDatagram), make([]byte, 256)
	for {
		n, controlLen, _, client, err := l.conn.ReadMsgUDPAddrPort(datagram, control)
		if err == nil {
			l.dispatch(client, datagram[:n], control[:controlLen])
			continue
		}
		if errors.Is(err, net.ErrClosed) {
			l.forgetAll() // no answer can reach their clients now
			return
		}
		if l.proxy.draining.Err() != nil {
			return
		}
		l.proxy.log.Warn("cannot read a datagram", "listen", l.key.address, "error", err)
		time.Sleep(acceptPause)
	}
}

// dispatch queues a datagram for its client's flow. Past a limit it drops the
// datagram, as any hop of a network would.
func (l *udpListener) dispatch(client netip.AddrPort, datagram, control []byte) {
	route := l.proxy.table.Load().stream(streamKey{listenKey: l.key})
	if route == nil || !route.allows(client.Addr()) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.queued+len(datagram) > maxQueuedBytes {
		return
	}
	f := l.flows[client]
	if f == nil || f.quiet != nil { // a client that has pinged may go on to join
		rule := l.proxy.quietStream(route, client.Addr(), datagram)
		if f != nil && rule == nil {
			l.forget(f)
			f = nil
		}
		if f == nil && !l.proxy.admits(route, client.Addr()) {
			return
		} else if f == nil {
			f = l.open(client, replyControl(control), rule)
		}
	}
	select {
	case f.queue <- bytes.Clone(datagram):
		l.queued += len(datagram)
		f.touch()
	default:
	}
}

func (l *udpListener) open(client netip.AddrPort, control []byte, quiet *config.QuietRule) *flow {
	if len(l.flows) >= maxFlows {
		l.evict()
	}
	ctx, cancel := context.WithCancel(l.proxy.alive)
	f := &flow{
		listener: l, client: client, control: control, quiet: quiet, cancel: cancel,
		queue: make(chan []byte, maxQueuedDatagrams), activity: activity{origin: time.Now()},
	}
	l.flows[client] = f
	l.flowing.Go(func() { f.run(ctx) })
	return f
}

func (l *udpListener) evict() {
	var quietest *flow
	sampled := 0
	for _, f := range l.flows {
		if quietest == nil || f.silence() > quietest.silence() {
			quietest = f
		}
		if sampled++; sampled == evictionSample {
			break
		}
	}
	l.forget(quietest)
}

func (l *udpListener) forgetAll() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.flows {
		l.forget(f)
	}
}

// forget ends a flow and drops what it has queued. l.mu is held.
func (l *udpListener) forget(f *flow) {
	f.cancel()
	if l.flows[f.client] == f {
		delete(l.flows, f.client)
	}
	for {
		select {
		case datagram := <-f.queue:
			l.queued -= len(datagram)
		default:
			return
		}
	}
}

// replyControl makes answers come from the address that the client wrote to.
// On a host with several, the kernel might pick one that the client ignores.
func replyControl(received []byte) []byte {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	var to net.IP
	if v6.Parse(received) == nil && v6.Dst != nil {
		to = v6.Dst
	} else if v4.Parse(received) == nil {
		to = v4.Dst
	}
	switch {
	case !to.IsGlobalUnicast() && !to.IsLoopback():
		return nil
	case to.To4() != nil:
		return (&ipv4.ControlMessage{Src: to}).Marshal()
	}
	return (&ipv6.ControlMessage{Src: to}).Marshal()
}
