package proxy

import (
	"context"
	"errors"
	"io"
	"net"

	"dormouse/watcher"
)

// waitingBufferSize is what each direction of a silent connection holds.
const waitingBufferSize = 2 << 10

// join carries bytes between a client and an app until both have finished, or are cut off.
func (p *Proxy) join(client net.Conn, app io.ReadWriteCloser, route *Route, lease watcher.Lease) {
	cut, lift := p.cutter(client, app, lease)
	defer lift()
	defer cut()
	near := client
	if limit := route.MaxSilence; limit > 0 {
		near = watchSilence(near, limit, cut)
		defer near.Close()
	}

	// A clean end is passed on as a half-close, and the other direction goes on.
	carry := func(to io.Writer, from io.Reader) {
		if p.pump(to, from) != nil || closeWrite(to) != nil {
			cut()
		}
	}
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		carry(app, near)
	}()
	carry(near, app)
	<-sent
}

// cutter returns what closes both ends. Until lift, the end of the drain or of the lease's tenure calls it.
func (p *Proxy) cutter(client, app io.Closer, lease watcher.Lease) (cut, lift func()) {
	cut = func() {
		client.Close()
		app.Close()
	}
	afterDrain, afterTenure := context.AfterFunc(p.alive, cut), func() bool { return false }
	if lease.Tenure != nil {
		afterTenure = context.AfterFunc(lease.Tenure, cut)
	}
	return cut, func() { afterDrain(); afterTenure() }
}

// pump copies one direction. Most connections are silent most of the time, so it waits
// with a small buffer, and borrows a large one while there is more to read. When that
// fills too, and both ends are plain sockets, it splices, which takes a pipe for good.
func (p *Proxy) pump(to io.Writer, from io.Reader) error {
	small := make([]byte, waitingBufferSize)
	for {
		more, err := pass(to, from, small)
		if more {
			large := p.buffers.get()
			for more {
				more, err = pass(to, from, large)
				if to, from := writingSocket(to), readingSocket(from); more && to != nil && from != nil {
					p.buffers.put(large)
					_, err := to.ReadFrom(from)
					return err
				}
			}
			p.buffers.put(large)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// pass copies what one read brings, and reports whether that filled the buffer.
func pass(to io.Writer, from io.Reader, buffer []byte) (more bool, err error) {
	n, err := from.Read(buffer)
	if n > 0 {
		if _, err := to.Write(buffer[:n]); err != nil {
			return false, err
		}
	}
	return n == len(buffer) && err == nil, err
}

// readingSocket returns the socket that from comes down to, if that can be read in its place.
func readingSocket(from io.Reader) *net.TCPConn {
	if client, ok := from.(*arrival); ok && len(client.unread) == 0 {
		from = client.Conn
	}
	socket, _ := from.(*net.TCPConn)
	return socket
}

func writingSocket(to io.Writer) *net.TCPConn {
	if client, ok := to.(*arrival); ok {
		to = client.Conn
	}
	socket, _ := to.(*net.TCPConn)
	return socket
}

func closeWrite(conn io.Writer) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
