package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	"dormouse/config"
	"dormouse/proxy/internal/netutil"
	"dormouse/watcher"
)

// idleBufferSize is the size of the buffer that each direction of an idle connection keeps.
const idleBufferSize = 2 << 10

// pipe copies bytes between a client and an app until both directions have ended, or the connection is
// cut off by shutdown, the lease's Tenure or max_silence. It closes both, and returns the bytes copied each way.
func (p *Proxy) pipe(client net.Conn, app io.ReadWriteCloser, route *Route, lease watcher.Lease) (fromClient, toClient int64) {
	closeBoth := func() {
		client.Close()
		app.Close()
	}
	defer context.AfterFunc(p.alive, closeBoth)()
	if lease.Tenure != nil {
		defer context.AfterFunc(lease.Tenure, closeBoth)()
	}
	defer closeBoth()
	watched := client
	if limit := route.MaxSilence; limit > 0 {
		conn := &watchedConn{Conn: client, activity: activity{began: time.Now()}}
		defer afterSilence(limit, conn.silence, closeBoth)()
		watched = conn
	}
	bufferSize := idleBufferSize
	if route.Scheme == config.UDP {
		bufferSize = maxDatagram // each read has to take a whole datagram
	}

	// A clean end is passed on as a half-close, and the other direction goes on.
	copyAll := func(to io.Writer, from io.Reader) int64 {
		n, err := copyStream(to, from, make([]byte, bufferSize), &p.buffers)
		if err != nil || netutil.CloseWrite(to) != nil {
			closeBoth()
		}
		return n
	}
	sent := make(chan int64)
	go func() { sent <- copyAll(app, watched) }()
	toClient = copyAll(watched, app)
	return <-sent, toClient
}

// copyStream is like [io.Copy], but uses little memory on a connection that is idle, as most are. It waits
// with the buffer small, and borrows a large one while there is more to read. If that fills too, and both ends
// are plain sockets, it splices from then on, which takes up a kernel pipe until the end.
func copyStream(to io.Writer, from io.Reader, small []byte, buffers *netutil.BufferPool) (copied int64, err error) {
	// copyOnce copies what one read returns, and reports whether that filled the buffer.
	copyOnce := func(buffer []byte) (filled bool) {
		var n int
		n, err = from.Read(buffer)
		if n > 0 {
			if _, writeErr := to.Write(buffer[:n]); writeErr != nil {
				err = writeErr
				return false
			}
		}
		copied += int64(n)
		return n == len(buffer) && err == nil
	}
	for err == nil {
		if !copyOnce(small) {
			continue
		}
		large := buffers.Get()
		for copyOnce(large) {
			if to, from := writableSocket(to), readableSocket(from); to != nil && from != nil {
				buffers.Put(large)
				spliced, err := to.ReadFrom(from)
				return copied + spliced, err
			}
		}
		buffers.Put(large)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return copied, err
}

// readableSocket returns the TCP socket that can be read in place of from, or nil.
func readableSocket(from io.Reader) *net.TCPConn {
	if client, ok := from.(*peekedConn); ok && len(client.unread) == 0 {
		from = client.Conn
	}
	socket, _ := from.(*net.TCPConn)
	return socket
}

// writableSocket returns the TCP socket that can be written in place of to, or nil.
func writableSocket(to io.Writer) *net.TCPConn {
	if client, ok := to.(*peekedConn); ok {
		to = client.Conn
	}
	socket, _ := to.(*net.TCPConn)
	return socket
}
