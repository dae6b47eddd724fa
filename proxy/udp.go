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
	// maxFlows bounds the clients of one route.
	maxFlows = 2048
	// evictionSample is how many flows are compared to choose one to evict.
	evictionSample = 16
	// maxQueuedBytes bounds the datagrams that all flows of a route have queued for the app.
	maxQueuedBytes = 16 << 20
)

// udpListener sorts the datagrams of one route into flows, one for each client.
type udpListener struct {
	proxy *Proxy
	key   listenKey
	conn  *net.UDPConn

	mu          sync.Mutex
	flows       map[netip.AddrPort]*udpFlow
	queuedBytes int
	// running counts the flows' goroutines.
	running sync.WaitGroup
}

// listenUDP opens the port of a UDP route, and serves its datagrams in the background. closeListener closes the port
// and ends its flows. During shutdown it only stops the reading, so that the flows can still send replies.
func (p *Proxy) listenUDP(key listenKey) (closeListener func(), err error) {
	socket, err := new(net.ListenConfig).ListenPacket(p.alive, "udp", key.address)
	if err != nil {
		return nil, err
	}
	conn := socket.(*net.UDPConn)
	// Ask which of our addresses each datagram came to. A socket knows one
	// family or both, so one of these may fail.
	_ = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	_ = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true)

	l := &udpListener{proxy: p, key: key, conn: conn, flows: map[netip.AddrPort]*udpFlow{}}
	p.working.Go(l.serve)
	return func() {
		if p.draining.Err() == nil {
			conn.Close() // another route may want the port at once
		} else {
			_ = conn.SetReadDeadline(time.Now()) // stop reading, but let replies out
		}
	}, nil
}

// serve reads and dispatches datagrams until the listener is closed or the proxy drains. Then it waits for the flows to end.
func (l *udpListener) serve() {
	defer l.conn.Close()
	defer l.running.Wait()
	datagram, control := make([]byte, maxDatagram), make([]byte, 256)
	for {
		n, controlLen, _, client, err := l.conn.ReadMsgUDPAddrPort(datagram, control)
		if err == nil {
			l.dispatch(client, datagram[:n], control[:controlLen])
			continue
		}
		if errors.Is(err, net.ErrClosed) {
			l.endAllFlows() // no reply can reach their clients now
			return
		}
		if l.proxy.draining.Err() != nil {
			return
		}
		l.proxy.log.Warn("cannot read a datagram", "listen", l.key.address, "error", err)
		time.Sleep(listenerRetryDelay)
	}
}

// dispatch queues a datagram for its client's flow, and starts that flow if there is none. It replaces a quiet flow if the datagram
// matches no quiet rule. It drops the datagram if there is no route, the guards refuse the client, or a queue is full.
func (l *udpListener) dispatch(client netip.AddrPort, datagram, control []byte) {
	route := l.proxy.table.Load().streamRoute(streamKey{listenKey: l.key})
	if route == nil || !route.chain.Allows(client.Addr()) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.queuedBytes+len(datagram) > maxQueuedBytes {
		return
	}
	f := l.flows[client]
	if f == nil || f.quiet != nil { // a quiet client, such as one that pings a game, may go on to send other datagrams
		rule := quietRuleForStream(route, l.proxy.settings.Load().Quiet, client.Addr(), datagram)
		if f != nil && rule == nil {
			l.endFlowLocked(f)
			f = nil
		}
		if f == nil && !route.chain.Admit(client.Addr()) {
			return
		} else if f == nil {
			f = l.startFlowLocked(route, client, replyControl(control), rule)
		}
	}
	select {
	case f.queue <- bytes.Clone(datagram):
		l.queuedBytes += len(datagram)
		f.touch()
	default:
	}
}

// startFlowLocked adds a flow for client and starts its goroutine. It evicts another flow if there are too many.
func (l *udpListener) startFlowLocked(route *Route, client netip.AddrPort, control []byte, quiet *config.QuietRule) *udpFlow {
	if len(l.flows) >= maxFlows {
		l.evictFlowLocked()
	}
	ctx, cancel := context.WithCancel(l.proxy.alive)
	f := &udpFlow{
		listener: l, client: client, control: control, quiet: quiet, cancel: cancel,
		queue: make(chan []byte, maxQueuedDatagrams), activity: activity{began: time.Now()},
	}
	l.flows[client] = f
	l.running.Go(func() { f.run(ctx, route.ServiceName) })
	return f
}

// evictFlowLocked ends the flow that has been silent for longest, among a sample of the flows.
func (l *udpListener) evictFlowLocked() {
	var oldest *udpFlow
	sampled := 0
	for _, f := range l.flows {
		if oldest == nil || f.silence() > oldest.silence() {
			oldest = f
		}
		sampled++
		if sampled == evictionSample {
			break
		}
	}
	l.endFlowLocked(oldest)
}

// endAllFlows cancels every flow of the listener, and drops what they have queued.
func (l *udpListener) endAllFlows() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.flows {
		l.endFlowLocked(f)
	}
}

// endFlowLocked cancels a flow, removes it from the listener, and drops what it has queued.
func (l *udpListener) endFlowLocked(f *udpFlow) {
	f.cancel()
	if l.flows[f.client] == f {
		delete(l.flows, f.client)
	}
	for {
		select {
		case datagram := <-f.queue:
			l.queuedBytes -= len(datagram)
		default:
			return
		}
	}
}

// replyControl takes the control message of a received datagram, and returns one that makes replies come from the address that the
// client wrote to, or nil unless that is a global unicast or loopback address. The kernel might pick one that the client ignores.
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
