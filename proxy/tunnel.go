package proxy

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net"
	"net/netip"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

// summons asks for a link to an app, here or on a peer. The guards and quiet rules have been applied.
type summons struct {
	Scheme     config.Scheme `json:"scheme"`
	Listen     string        `json:"listen"`
	ServerName string        `json:"serverName,omitempty"`
	What       string        `json:"what"`
	From       netip.Addr    `json:"from"`
	Quiet      bool          `json:"quiet,omitempty"`
}

// verdict is the byte that answers a summons. No data is sent before it, so a failure costs none.
type verdict byte

const (
	linked verdict = iota
	isAsleep
	hasMoved
	hasFailed
)

var errOwnerFailed = errors.New("the node that owns the service could not reach it")

func (k streamKey) summons(what string, from netip.Addr, quiet bool) summons {
	return summons{Scheme: k.scheme, Listen: k.address, ServerName: k.serverName, What: what, From: from, Quiet: quiet}
}

// connectElsewhere returns neither link nor error if this node is the route's owner.
func connectElsewhere(ctx context.Context, route *Route, s summons, byPeer bool) (app *link, err error) {
	_, err = callOwner(ctx, route, byPeer, func(peer *Peer) (err error) {
		app, err = peer.tunnel(ctx, route, s)
		return err
	})
	return app, err
}

// tunnel is connect for a service that a peer owns. It fails with [ErrMoved] if it is worth looking again.
func (p *Peer) tunnel(ctx context.Context, route *Route, s summons) (*link, error) {
	conn, err := p.link.DialStreams(ctx)
	if err != nil {
		return nil, errors.Join(ErrMoved, err)
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()
	request, _ := json.Marshal(s) // strings, an address and a flag
	var answer [1]byte
	if _, err = (datagrams{conn}).Write(request); err == nil {
		_, err = io.ReadFull(conn, answer[:])
	}
	switch {
	case err != nil, verdict(answer[0]) == hasMoved:
		err = errors.Join(ErrMoved, err)
	case verdict(answer[0]) == isAsleep:
		err = watcher.ErrAsleep
	case verdict(answer[0]) != linked:
		err = errOwnerFailed
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	open, shut := context.WithCancel(p.alive)
	if s.Scheme == config.UDP {
		conn = flowTunnel{datagrams{conn}, shut}
	}
	return &link{conn, route, watcher.Lease{Target: &watcher.Target{Context: open}}.Under(nil, shut)}, nil //nolint:staticcheck // it has no tenure
}

// ServePeerStreams links the TCP connections and UDP flows of other nodes to
// the services that this one owns, until [Proxy.Shutdown]. l has to authenticate them.
func (p *Proxy) ServePeerStreams(l net.Listener) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.draining.Err() != nil {
		return
	}
	context.AfterFunc(p.draining, func() { l.Close() })
	p.working.Go(func() {
		p.accept(l, func(conn net.Conn) { p.working.Go(func() { p.answerSummons(conn) }) })
	})
}

// answerSummons owns conn.
func (p *Proxy) answerSummons(conn net.Conn) {
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(openingTimeout)) // if it is closed, the read says so
	request := make([]byte, 4<<10)
	n, err := datagrams{conn}.Read(request)
	var s summons
	if err != nil || json.Unmarshal(request[:n], &s) != nil || conn.SetReadDeadline(time.Time{}) != nil {
		return
	}
	app, err := p.connect(p.alive, s, true)
	answer := hasFailed
	switch {
	case err == nil:
		answer = linked
		defer app.end()
	case errors.Is(err, watcher.ErrAsleep):
		answer = isAsleep
	case errors.Is(err, ErrMoved):
		answer = hasMoved
	}
	if _, err := conn.Write([]byte{byte(answer)}); err != nil || answer != linked {
		return
	}
	if s.Scheme == config.TCP {
		p.join(conn, app.Conn, app.route, app.lease)
		return
	}
	cut, lift := p.cutter(conn, app, app.lease)
	defer lift()
	defer context.AfterFunc(app.lease.Context, cut)()
	pump := func(to io.Writer, from io.Reader) {
		_, _ = io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, maxDatagram)) // either end's failure ends the flow
		cut()
	}
	p.working.Go(func() { pump(app.Conn, datagrams{conn}) })
	pump(datagrams{conn}, app.Conn)
}

// datagrams keeps messages apart in a stream, each after its length in two bytes.
type datagrams struct{ net.Conn }

func (d datagrams) Write(p []byte) (int, error) {
	if len(p) > math.MaxUint16 {
		return 0, io.ErrShortWrite
	}
	if _, err := d.Conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(p))), p...)); err != nil { //nolint:gosec // checked above
		return 0, err
	}
	return len(p), nil
}

func (d datagrams) Read(p []byte) (int, error) {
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

// flowTunnel tells its flow when the owner has hung up, so that the next datagram finds it anew.
type flowTunnel struct {
	datagrams
	broken context.CancelFunc
}

func (t flowTunnel) Read(p []byte) (int, error) {
	n, err := t.datagrams.Read(p)
	if err != nil {
		t.broken()
	}
	return n, err
}
