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
	dialPatience = 10 * time.Second
	// stallPatience is how long a connection may move no byte in either direction.
	stallPatience = 30 * time.Second
	// idlePatience is shorter, so that a connection at rest is not taken for a stalled one.
	idlePatience = 20 * time.Second
	// maxIdle is how many connections are kept for later requests.
	maxIdle = 32
	// maxUnsent is how many bytes may wait in the kernel, where their progress cannot be seen.
	maxUnsent = 64 << 10
)

var errStalled = errors.New("no byte has moved for " + stallPatience.String())

type dialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// limitUnsent keeps megabytes from queueing for a slow line, which would look like a stall while they drain.
func limitUnsent(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent) // some sandboxes lack it
	})
}

// watched makes connections that fail when they stall, however long they take otherwise.
func watched(dial dialFunc) dialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &watchedConn{Conn: conn}, nil
	}
}

type watchedConn struct {
	net.Conn
	// stalled gives both directions the same cause, when one of them closes the connection under the other.
	stalled atomic.Bool
}

func (c *watchedConn) Read(p []byte) (int, error)  { return c.move(c.Conn.Read, p) }
func (c *watchedConn) Write(p []byte) (int, error) { return c.move(c.Conn.Write, p) }

// move puts off the deadline of both directions, since net/http waits for the answer all through an upload.
func (c *watchedConn) move(transfer func([]byte) (int, error), p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(stallPatience)) // if it is closed, transfer says so
	n, err := transfer(p)
	if errors.Is(err, os.ErrDeadlineExceeded) || err != nil && c.stalled.Load() {
		c.stalled.Store(true)
		return n, errStalled
	}
	return n, err
}
