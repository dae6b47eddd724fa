package proxy

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"syscall"
	"time"
)

// minSplice is the size of body from which the kernel's copy is worth setting up.
const minSplice = 64 << 10

var errLongHeader = fmt.Errorf("the answer's headers are longer than %d bytes", maxAnswerHeaderBytes)

// pooledConn belongs to its pool, or to one request. net/http writes and parses all that it carries.
type pooledConn struct {
	net.Conn
	socket    syscall.RawConn
	pool      *pool
	idleSince time.Time

	in *bufio.Reader
	// allowance is how much more may be read, and failure why no more can.
	allowance int
	failure   error
	// beforeWait, if set, is called before each read that may block.
	beforeWait func()
	// unwatch ends the watch for the client's leaving. It reports false if that has closed the connection.
	unwatch func() bool
}

func newPooledConn(p *pool, conn *net.TCPConn) *pooledConn {
	c := &pooledConn{Conn: conn, pool: p}
	c.in = bufio.NewReader(c)
	c.socket, _ = conn.SyscallConn() // it fails only for a nil one
	return c
}

func (c *pooledConn) Read(p []byte) (n int, err error) {
	if c.allowance <= 0 {
		c.failure = errLongHeader
	}
	if c.failure != nil {
		return 0, c.failure
	}
	if c.beforeWait != nil {
		c.beforeWait()
	}
	n, c.failure = c.Conn.Read(p[:min(len(p), c.allowance)])
	c.allowance -= n
	return n, c.failure
}

// send sends a request, unless the app has closed the connection or written to it while it
// was idle: such bytes would be taken for the answer. A failure to write is left for the
// read to find, since the app may have answered before it hung up.
func (c *pooledConn) send(ctx context.Context, text []byte, reused bool) (sent bool) {
	c.unwatch = context.AfterFunc(ctx, func() { c.Close() })
	if !reused {
		c.write(text)
		return true
	}
	// Waiting for the answer takes a read that finds nothing. Made first, it doubles as the check.
	_ = c.socket.Read(func(fd uintptr) (done bool) {
		if sent {
			return true
		}
		var stray [1]byte
		if _, err := syscall.Read(int(fd), stray[:]); !errors.Is(err, syscall.EAGAIN) {
			return true
		}
		sent = true
		return !c.write(text)
	})
	if !sent {
		c.release(false)
	}
	return sent
}

func (c *pooledConn) write(text []byte) (ok bool) {
	_, err := c.Write(text)
	if limit := c.pool.headerTimeout; limit > 0 {
		_ = c.SetReadDeadline(time.Now().Add(limit)) // if it is closed, the read says so
	}
	return err == nil
}

// receive reads as far as the final answer's body, which then owns the connection.
func (c *pooledConn) receive(d *delivery) (*http.Response, error) {
	res, err := c.readFinal(d)
	if err != nil {
		c.release(false)
		return nil, cmp.Or(context.Cause(d.request.Context()), c.failure, err)
	}
	if c.allowance = math.MaxInt; c.pool.headerTimeout > 0 {
		_ = c.SetReadDeadline(time.Time{})
	}
	reusable := !res.Close && res.StatusCode >= http.StatusOK
	if res.Body == http.NoBody {
		c.release(reusable)
	} else {
		res.Body = &pooledBody{conn: c, parsed: res.Body, length: res.ContentLength, reusable: reusable}
	}
	return res, nil
}

func (c *pooledConn) readFinal(d *delivery) (*http.Response, error) {
	for {
		c.allowance = maxAnswerHeaderBytes
		if _, err := c.in.Peek(1); err != nil {
			return nil, err
		}
		d.answered.Store(true)
		res, err := http.ReadResponse(c.in, &d.request)
		if err != nil || res.StatusCode/100 != 1 || res.StatusCode == http.StatusSwitchingProtocols {
			return res, err
		}
		d.inform(res.StatusCode, res.Header)
	}
}

// release ends a request's use. Only a connection with nothing more to read serves another.
func (c *pooledConn) release(reusable bool) {
	c.beforeWait = nil
	if c.unwatch() && reusable && c.failure == nil && c.in.Buffered() == 0 {
		c.pool.put(c)
	} else {
		c.Close()
	}
}

// pooledBody gives its connection back at its end. It is for one goroutine.
type pooledBody struct {
	conn *pooledConn
	// parsed is never closed, since that would read it to its end.
	parsed   io.Reader
	length   int64
	reusable bool
	ended    error
}

func (b *pooledBody) Read(p []byte) (int, error) {
	if b.ended != nil {
		return 0, b.ended
	}
	n, err := b.parsed.Read(p)
	if err != nil {
		b.end(err)
	}
	return n, err
}

// spliceTo passes on a body of known length, none of which has been read.
func (b *pooledBody) spliceTo(x *exchange) error {
	first, _ := b.conn.in.Peek(b.conn.in.Buffered()) // less than minSplice
	_, _ = b.conn.in.Discard(len(first))
	arrived, err := x.Write(first)
	if err != nil {
		return err
	}
	if _, err := io.CopyN(x.ResponseWriter, b.conn.Conn, b.length-int64(arrived)); err != nil {
		return err
	}
	b.end(io.EOF)
	return nil
}

func (b *pooledBody) Close() error {
	b.end(http.ErrBodyReadAfterClose)
	return nil
}

func (b *pooledBody) end(why error) {
	if b.ended == nil {
		b.ended = why
		b.conn.release(b.reusable && errors.Is(why, io.EOF))
	}
}
