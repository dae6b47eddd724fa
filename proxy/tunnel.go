package proxy

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// A tunnel carries one TCP connection or UDP flow to the node that owns its route. The
// node that opens it sends a streamRequest, and the owner responds with a tunnelReply.

// tunnelReply is the byte with which the owner responds. No data is sent before it, so a failure loses none.
type tunnelReply byte

const (
	tunnelConnected tunnelReply = iota
	tunnelAsleep
	tunnelMoved
	tunnelFailed
)

var errOwnerFailed = errors.New("the node that owns the service could not reach it")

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
	switch {
	case err != nil, tunnelReply(reply[0]) == tunnelMoved:
		err = errors.Join(ErrMoved, err)
	case tunnelReply(reply[0]) == tunnelAsleep:
		err = watcher.ErrAsleep
	case tunnelReply(reply[0]) != tunnelConnected:
		err = errOwnerFailed
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	open, cancel := context.WithCancel(p.alive)
	if s.Scheme == config.UDP {
		conn = flowTunnel{datagramConn{conn}, cancel}
	}
	return &appConn{conn, route, watcher.Lease{Target: &watcher.Target{Context: open}}.Under(nil, cancel)}, nil //nolint:staticcheck // the lease has no Tenure
}

// ServePeerStreams connects the TCP connections and UDP flows of other nodes to
// the services that this one owns, until [Proxy.Shutdown]. l has to authenticate those nodes.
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

// serveTunnel connects a peer's tunnel to the app that it asks for, and copies both ways until either side ends. It closes conn.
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
	reply := tunnelFailed
	switch {
	case err == nil:
		reply = tunnelConnected
		defer app.release()
	case errors.Is(err, watcher.ErrAsleep):
		reply = tunnelAsleep
	case errors.Is(err, ErrMoved):
		reply = tunnelMoved
	}
	if _, err := conn.Write([]byte{byte(reply)}); err != nil || reply != tunnelConnected {
		return
	}
	if s.Scheme == config.TCP {
		p.pipe(conn, app.Conn, app.route, app.lease)
		return
	}
	closeBoth, stop := p.closeOnCutOff(conn, app, app.lease)
	defer stop()
	defer context.AfterFunc(app.lease.Context, closeBoth)()
	copyDatagrams := func(to io.Writer, from io.Reader) {
		_, _ = io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, maxDatagram)) // a failure at either end ends the flow
		closeBoth()
	}
	p.working.Go(func() { copyDatagrams(app.Conn, datagramConn{conn}) })
	copyDatagrams(datagramConn{conn}, app.Conn)
}

// datagramConn carries datagrams over a stream, each after its length in two bytes. Each Read or Write is one datagram.
type datagramConn struct{ net.Conn }

// Write sends p as one datagram, after its length.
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

// flowTunnel is the tunnel of a UDP flow. It calls onClose when the owner has closed the
// tunnel, which ends the flow, so that the client's next datagram looks for the owner again.
type flowTunnel struct {
	datagramConn
	onClose context.CancelFunc
}

func (t flowTunnel) Read(p []byte) (int, error) {
	n, err := t.datagramConn.Read(p)
	if err != nil {
		t.onClose()
	}
	return n, err
}
