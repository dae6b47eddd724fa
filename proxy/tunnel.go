package proxy

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// A tunnel carries one TCP connection or UDP flow to the node that owns its route. The node that opens it sends
// a streamRequest, and the owner replies with one byte. No data is sent before that byte, so a failure loses none.

var errOwnerFailed = errors.New("the node that owns the service could not reach it")

// tunnelOutcomes returns what each value of the reply byte means. The last outcome stands for all other errors and values.
func tunnelOutcomes() []error { return []error{nil, watcher.ErrAsleep, ErrMoved, errOwnerFailed} }

// openTunnel connects to the app of a route that the peer owns. It fails with [ErrMoved] if the owner should be searched for again.
func (p *Peer) openTunnel(ctx context.Context, route *Route, s streamRequest) (*appConn, error) {
	conn, err := p.link.DialStreams(ctx)
	if err != nil {
		return nil, errors.Join(ErrMoved, err)
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()
	request, _ := json.Marshal(s) // it cannot fail for strings, an address and a flag
	var reply [1]byte
	if _, err = (datagramConn{conn}).Write(request); err == nil {
		_, err = io.ReadFull(conn, reply[:])
	}
	if err != nil {
		err = errors.Join(ErrMoved, err)
	} else {
		outcomes := tunnelOutcomes()
		err = outcomes[min(int(reply[0]), len(outcomes)-1)]
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	if s.Scheme == config.UDP {
		conn = datagramConn{conn}
	}
	return &appConn{conn, route, watcher.Lease{Target: &watcher.Target{Context: p.alive}}}, nil
}

// ServePeerStreams returns at once, and in the background connects the TCP connections and UDP flows of other nodes to the services
// that this one owns. l has to authenticate those nodes. [Proxy.Shutdown] closes l, and once that has begun, a call does nothing.
func (p *Proxy) ServePeerStreams(l net.Listener) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.draining.Err() != nil {
		return
	}
	context.AfterFunc(p.draining, func() { l.Close() })
	p.working.Go(func() {
		p.acceptLoop(l, func(conn net.Conn) { p.working.Go(func() { p.serveTunnel(conn) }) })
	})
}

// serveTunnel reads a peer's [streamRequest] from conn, wakes and connects to the app that it asks for, and replies with
// the outcome in one byte. After a success it copies both ways, as [Proxy.pipe] does. It closes conn.
func (p *Proxy) serveTunnel(conn net.Conn) {
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(preambleTimeout)) // if it is closed, the read says so
	request := make([]byte, 4<<10)
	n, err := datagramConn{conn}.Read(request)
	var s streamRequest
	if err != nil || json.Unmarshal(request[:n], &s) != nil || conn.SetReadDeadline(time.Time{}) != nil {
		return
	}
	app, err := p.connect(p.alive, s, true)
	if err == nil {
		defer app.release()
	}
	outcomes := tunnelOutcomes()
	reply := slices.IndexFunc(outcomes, func(outcome error) bool { return errors.Is(err, outcome) })
	if reply < 0 {
		reply = len(outcomes) - 1
	}
	if _, writeErr := conn.Write([]byte{byte(reply)}); writeErr != nil || err != nil { //nolint:gosec // it is an index of a short list
		return
	}
	if s.Scheme == config.UDP {
		conn = datagramConn{conn}
		defer context.AfterFunc(app.lease.Context, func() { app.Close() })() // UDP has no close to say that the app has gone
	}
	p.pipe(conn, app.Conn, app.route, app.lease)
}

// datagramConn carries datagrams over a stream, each after its length in two bytes. Each Read or Write is one datagram.
type datagramConn struct{ net.Conn }

func (d datagramConn) Write(p []byte) (int, error) {
	if len(p) > math.MaxUint16 {
		return 0, io.ErrShortWrite
	}
	if _, err := d.Conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(p))), p...)); err != nil { //nolint:gosec // checked above
		return 0, err
	}
	return len(p), nil
}

// Read reads one whole datagram. It fails if that does not fit in p.
func (d datagramConn) Read(p []byte) (int, error) {
	var length [2]byte
	if _, err := io.ReadFull(d.Conn, length[:]); err != nil {
		return 0, err
	}
	n := int(binary.BigEndian.Uint16(length[:]))
	if n > len(p) {
		return 0, io.ErrShortBuffer
	}
	return io.ReadFull(d.Conn, p[:n])
}
