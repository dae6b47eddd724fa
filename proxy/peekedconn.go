package proxy

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"github.com/pires/go-proxyproto"

	"dormouse/proxy/internal/netutil"
)

const (
	// preambleTimeout bounds the wait for a PROXY header, or for a TLS handshake's first message.
	preambleTimeout = 10 * time.Second
	// maxPreambleBytes is more than either of those can be long.
	maxPreambleBytes = 80 << 10
)

// peekedConn is a client's connection whose first bytes can be inspected and then read again.
type peekedConn struct {
	net.Conn
	// unread has been taken from Conn, and Read returns it first.
	unread []byte
	// remote and local are the connection's addresses, or those from its PROXY header.
	remote, local net.Addr
}

func newPeekedConn(conn net.Conn) *peekedConn {
	return &peekedConn{Conn: conn, remote: conn.RemoteAddr(), local: conn.LocalAddr()}
}

func (c *peekedConn) RemoteAddr() net.Addr { return c.remote }
func (c *peekedConn) LocalAddr() net.Addr  { return c.local }
func (c *peekedConn) NetConn() net.Conn    { return c.Conn }
func (c *peekedConn) CloseWrite() error    { return netutil.CloseWrite(c.Conn) }

// Read returns the bytes that have been peeked at, and then reads from the connection.
func (c *peekedConn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	if len(c.unread) == 0 {
		c.unread = nil
	}
	return n, nil
}

// peek lets inspect read up to maxPreambleBytes for up to timeout, and then puts those bytes back for Read.
// It clears the read deadline.
func (c *peekedConn) peek(timeout time.Duration, inspect func(io.Reader)) {
	var seen bytes.Buffer
	_ = c.SetReadDeadline(time.Now().Add(timeout)) // if it is closed, the read says so
	inspect(io.TeeReader(io.LimitReader(c, maxPreambleBytes), &seen))
	_ = c.SetReadDeadline(time.Time{})
	c.unread = append(seen.Bytes(), c.unread...)
}

// readProxyHeader consumes a PROXY header, and takes the connection's remote and local addresses from it if
// it relays a TCP client. It waits up to preambleTimeout, and consumes nothing if it fails.
func (c *peekedConn) readProxyHeader() (err error) {
	var header *proxyproto.Header
	var surplus int
	c.peek(preambleTimeout, func(r io.Reader) {
		buffered := bufio.NewReader(r)
		header, err = proxyproto.Read(buffered)
		surplus = buffered.Buffered()
	})
	if err != nil {
		return err
	}
	c.unread = c.unread[len(c.unread)-surplus:]
	if from, to, ok := header.TCPAddrs(); ok && header.Command.IsProxy() { // otherwise the proxy itself is the client, as in a health check
		c.remote, c.local = from, to
	}
	return nil
}

// peekServerName returns the TLS server name that the client asks for, in lower case, or "". It consumes
// nothing. crypto/tls does the parsing, on a connection to which it cannot write.
func (c *peekedConn) peekServerName() (name string) {
	c.peek(preambleTimeout, func(r io.Reader) {
		_ = tls.Server(readOnlyConn{c, r}, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			name = strings.ToLower(hello.ServerName)
			return nil, errors.ErrUnsupported
		}}).Handshake()
	})
	return name
}

// readOnlyConn is a connection that reads from another reader, and whose writes fail.
type readOnlyConn struct {
	net.Conn
	from io.Reader
}

func (c readOnlyConn) Read(p []byte) (int, error) { return c.from.Read(p) }
func (readOnlyConn) Write([]byte) (int, error)    { return 0, io.ErrClosedPipe }
