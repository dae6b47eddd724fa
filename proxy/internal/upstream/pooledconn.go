package upstream

import (
	"bufio"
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

// MinSplice is the smallest body for which it pays to have the kernel do the copying.
const MinSplice = 64 << 10

var errLongHeader = fmt.Errorf("the answer's headers are longer than %d bytes", maxResponseHeaderBytes)

// pooledConn is a connection that is either idle in its pool or in use by one request.
// net/http serialises and parses everything that it carries.
type pooledConn struct {
	net.Conn
	socket    syscall.RawConn
	pool      *pool
	idleSince time.Time

	in *bufio.Reader
	// readLimit is how many more bytes may be read, and readErr is the error that has ended reading.
	readLimit int
	readErr   error
	// beforeWait, if set, is called before each read that may block.
	beforeWait func()
	// unwatch stops closing the connection when the request's context ends. It reports false if that has happened already.
	unwatch func() bool
}

func newPooledConn(p *pool, conn *net.TCPConn) *pooledConn {
	c := &pooledConn{Conn: conn, pool: p}
	c.in = bufio.NewReader(c)
	c.socket, _ = conn.SyscallConn() // it fails only for a nil connection
	return c
}

// Read reads from the socket, up to readLimit bytes in all. After an error it keeps returning that error.
func (c *pooledConn) Read(p []byte) (n int, err error) {
	if c.readLimit <= 0 {
		c.readErr = errLongHeader
	}
	if c.readErr != nil {
		return 0, c.readErr
	}
	if c.beforeWait != nil {
		c.beforeWait()
	}
	n, c.readErr = c.Conn.Read(p[:min(len(p), c.readLimit)])
	c.readLimit -= n
	return n, c.readErr
}

// writeRequest sends a serialised request, has the connection closed if ctx ends, and reports true. If reused is set, and the app
// has closed the connection or written to it while it was idle, it closes the connection and reports false instead. A write error
// is left for the following read to find, since the app may have responded before it closed the connection.
func (c *pooledConn) writeRequest(ctx context.Context, text []byte, reused bool) (sent bool) {
	c.unwatch = context.AfterFunc(ctx, func() { c.Close() })
	if !reused {
		c.write(text)
		return true
	}
	// Waiting for the response begins with a read that finds nothing. By making that
	// read before the write, we check for stray bytes without an extra system call.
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

// write writes text, starts the timeout for the response's headers, and reports whether the write succeeded.
func (c *pooledConn) write(text []byte) (ok bool) {
	_, err := c.Write(text)
	if limit := c.pool.headerTimeout; limit > 0 {
		_ = c.SetReadDeadline(time.Now().Add(limit)) // if it is closed, the read says so
	}
	return err == nil
}

// readResponse reads up to the body of the final response, and passes 1xx responses on. That body then owns the
// connection. A response without a body releases the connection at once, and an error closes it.
func (c *pooledConn) readResponse(a *Attempt) (*http.Response, error) {
	res, err := c.readFinalHeader(a)
	if err != nil {
		c.release(false)
		if cause := context.Cause(a.Request.Context()); cause != nil {
			return nil, cause
		}
		if c.readErr != nil { // it is more exact than the parser's error
			return nil, c.readErr
		}
		return nil, err
	}
	c.readLimit = math.MaxInt
	if c.pool.headerTimeout > 0 {
		_ = c.SetReadDeadline(time.Time{})
	}
	reusable := !res.Close && res.StatusCode >= http.StatusOK
	if res.Body == http.NoBody {
		c.release(reusable)
	} else {
		res.Body = &PooledBody{conn: c, parsed: res.Body, length: res.ContentLength, reusable: reusable}
	}
	return res, nil
}

// readFinalHeader passes 1xx responses on to the client, and returns the first response that is final or a 101.
func (c *pooledConn) readFinalHeader(a *Attempt) (*http.Response, error) {
	for {
		c.readLimit = maxResponseHeaderBytes
		if _, err := c.in.Peek(1); err != nil {
			return nil, err
		}
		a.responded.Store(true)
		res, err := http.ReadResponse(c.in, &a.Request)
		if err != nil || res.StatusCode/100 != 1 || res.StatusCode == http.StatusSwitchingProtocols {
			return res, err
		}
		a.Downstream.WriteInformational(res.StatusCode, res.Header)
	}
}

// release ends a request's use of the connection. The connection goes back to the
// pool if it is reusable and has nothing more to read, and is closed otherwise.
func (c *pooledConn) release(reusable bool) {
	c.beforeWait = nil
	if c.unwatch() && reusable && c.readErr == nil && c.in.Buffered() == 0 {
		c.pool.put(c)
	} else {
		c.Close()
	}
}

// PooledBody is the body of a response from the connection pool. It releases its
// connection when it ends or is closed. Only one goroutine may use it.
type PooledBody struct {
	conn *pooledConn
	// parsed is never closed, since that would read it to its end.
	parsed   io.Reader
	length   int64
	reusable bool
	ended    error
}

// Read reads the body, and releases the connection at its end or at an error.
func (b *PooledBody) Read(p []byte) (int, error) {
	if b.ended != nil {
		return 0, b.ended
	}
	n, err := b.parsed.Read(p)
	if err != nil {
		b.end(err)
	}
	return n, err
}

// BeforeWait arranges for flush to be called before each read that may have to wait for the app.
func (b *PooledBody) BeforeWait(flush func()) { b.conn.beforeWait = flush }

// Splice passes on a body of at least [MinSplice] bytes, whose length is known and none of which has been
// read. The bytes that are already buffered go to head, and the others go to rest, straight from
// the socket, so that the kernel can copy them. It returns how many bytes went to rest.
func (b *PooledBody) Splice(head, rest io.Writer) (int64, error) {
	first, _ := b.conn.in.Peek(b.conn.in.Buffered()) // less than MinSplice
	_, _ = b.conn.in.Discard(len(first))
	if _, err := head.Write(first); err != nil {
		return 0, err
	}
	n, err := io.CopyN(rest, b.conn.Conn, b.length-int64(len(first)))
	if err == nil {
		b.end(io.EOF)
	}
	return n, err
}

// Close releases the connection, which is closed unless the body has been read to its end.
func (b *PooledBody) Close() error {
	b.end(http.ErrBodyReadAfterClose)
	return nil
}

// end releases the connection at its first call, and makes later reads fail with why.
func (b *PooledBody) end(why error) {
	if b.ended == nil {
		b.ended = why
		b.conn.release(b.reusable && errors.Is(why, io.EOF))
	}
}
