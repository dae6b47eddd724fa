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
)

const (
	// openingTimeout bounds the wait for a PROXY header, or for a TLS handshake's first message.
	openingTimeout = 10 * time.Second
	// maxOpening is more than either of those can take.
	maxOpening = 80 << 10
)

// arrival is a client's connection whose first bytes have been looked at.
type arrival struct {
	net.Conn
	// unread has been taken from Conn, and comes first.
	unread        []byte
	remote, local net.Addr
}

func arrive(conn net.Conn) *arrival {
	return &arrival{Conn: conn, remote: conn.RemoteAddr(), local: conn.LocalAddr()}
}

func (a *arrival) RemoteAddr() net.Addr { return a.remote }
func (a *arrival) LocalAddr() net.Addr  { return a.local }
func (a *arrival) NetConn() net.Conn    { return a.Conn }
func (a *arrival) CloseWrite() error    { return closeWrite(a.Conn) }

func (a *arrival) Read(p []byte) (int, error) {
	if len(a.unread) == 0 {
		return a.Conn.Read(p)
	}
	n := copy(p, a.unread)
	if a.unread = a.unread[n:]; len(a.unread) == 0 {
		a.unread = nil
	}
	return n, nil
}

// peek lets look read the next bytes, and puts them back.
func (a *arrival) peek(timeout time.Duration, look func(io.Reader)) {
	var seen bytes.Buffer
	_ = a.SetReadDeadline(time.Now().Add(timeout)) // if it is closed, the read says so
	look(io.TeeReader(io.LimitReader(a, maxOpening), &seen))
	_ = a.SetReadDeadline(time.Time{})
	a.unread = append(seen.Bytes(), a.unread...)
}

// readProxyHeader takes the client's address from a PROXY header, which it consumes.
func (a *arrival) readProxyHeader() (err error) {
	var header *proxyproto.Header
	var surplus int
	a.peek(openingTimeout, func(r io.Reader) {
		buffered := bufio.NewReader(r)
		header, err = proxyproto.Read(buffered)
		surplus = buffered.Buffered()
	})
	if err != nil {
		return err
	}
	a.unread = a.unread[len(a.unread)-surplus:]
	if from, to, ok := header.TCPAddrs(); ok && header.Command.IsProxy() { // else it speaks for itself, as in a health check
		a.remote, a.local = from, to
	}
	return nil
}

// serverName returns the one that a TLS client asks for, or nothing. crypto/tls
// does the parsing, on a connection to which it cannot write.
func (a *arrival) serverName() (name string) {
	a.peek(openingTimeout, func(r io.Reader) {
		_ = tls.Server(muted{a, r}, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			name = strings.ToLower(hello.ServerName)
			return nil, errors.ErrUnsupported
		}}).Handshake()
	})
	return name
}

type muted struct {
	net.Conn
	from io.Reader
}

func (m muted) Read(p []byte) (int, error) { return m.from.Read(p) }
func (muted) Write([]byte) (int, error)    { return 0, io.ErrClosedPipe }
