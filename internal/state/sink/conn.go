package sink

import (
	"context"
	"errors"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	dialTimeout = 10 * time.Second
	// connStallTimeout is how long a connection may transfer nothing in either direction before it fails.
	connStallTimeout = 30 * time.Second
	// idleConnTimeout is shorter than connStallTimeout, so that an idle connection is closed before it
	// counts as stalled.
	idleConnTimeout = 20 * time.Second
	// maxIdleConns is how many connections are kept for later requests.
	maxIdleConns = 32
	// maxUnsent is how many bytes may wait in the kernel, where their progress cannot be seen.
	maxUnsent = 64 << 10
)

var errStalled = errors.New("no byte has moved for " + connStallTimeout.String())

type dialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// limitUnsent is a dialer's Control function that limits a socket's unsent bytes to maxUnsent. Otherwise
// megabytes could queue for a slow link, which would look like a stall while they are sent.
func limitUnsent(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent) // some sandboxes lack it
	})
}

// dialWithStallTimeout returns a connection that fails with errStalled after connStallTimeout without
// traffic. A transfer that makes progress has no time limit.
func (s *session) dialWithStallTimeout(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := s.dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &stallTimeoutConn{Conn: conn}, nil
}

type stallTimeoutConn struct {
	net.Conn
	// stalled makes both directions report errStalled, when a stall in one has caused the connection to be closed.
	stalled atomic.Bool
}

func (c *stallTimeoutConn) Read(p []byte) (int, error)  { return c.transfer(c.Conn.Read, p) }
func (c *stallTimeoutConn) Write(p []byte) (int, error) { return c.transfer(c.Conn.Write, p) }

// transfer calls readOrWrite with a fresh deadline, and turns a timeout into errStalled. It extends the
// deadline of both directions, since net/http waits for the response throughout an upload.
func (c *stallTimeoutConn) transfer(readOrWrite func([]byte) (int, error), p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(connStallTimeout)) // if the connection is closed, the next call reports that
	n, err := readOrWrite(p)
	if errors.Is(err, os.ErrDeadlineExceeded) || err != nil && c.stalled.Load() {
		c.stalled.Store(true)
		return n, errStalled
	}
	return n, err
}
