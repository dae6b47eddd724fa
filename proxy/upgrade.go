package proxy

import (
	"bufio"
	"context"
	"net"
	"net/http"
)

// noteUpgrade keeps hold of the app's connection when it switches protocols.
// ReverseProxy leaves it open if it turns the switch down.
func (x *exchange) noteUpgrade(res *http.Response) {
	if res.StatusCode == http.StatusSwitchingProtocols {
		x.upgraded = res.Body
	}
}

// Hijack hands an upgraded connection to ReverseProxy, which closes it.
func (x *exchange) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if err := context.Cause(x.proxy.alive); err != nil {
		return nil, nil, err
	}
	// Shutdown no longer sees the connection after this, so count it first.
	x.proxy.working.Add(1)
	x.hijacked = true
	raw, buffered, err := http.NewResponseController(x.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	x.status = http.StatusSwitchingProtocols

	// Both ends, since after a half-close nothing reads the client's.
	cut := func() {
		raw.Close()
		x.upgraded.Close()
	}
	var conn net.Conn = &upgradedConn{raw, buffered.Reader}
	if limit := x.route.MaxSilence; limit > 0 {
		conn = watchSilence(conn, limit, cut)
	}
	// The request's context ends with the handler, or when the drain runs out.
	context.AfterFunc(x.request.Context(), cut)
	return conn, buffered, nil
}

// upgradedConn begins with what the client sent on the heels of its handshake.
type upgradedConn struct {
	net.Conn
	early *bufio.Reader
}

func (c *upgradedConn) Read(p []byte) (int, error) {
	if c.early.Buffered() > 0 {
		return c.early.Read(p)
	}
	return c.Conn.Read(p)
}

func (c *upgradedConn) CloseWrite() error { return closeWrite(c.Conn) }
