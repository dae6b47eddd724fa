package proxy

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"

	"dormouse/internal/syncx"
	"dormouse/proxy/internal/netutil"
	"dormouse/proxy/internal/upstream"
)

const (
	// readAheadDelay is how long a request waits before it counts as held. A lease on an awake service takes less.
	readAheadDelay = 5 * time.Millisecond
	// readAheadSize is how much of a held body is read at a time.
	readAheadSize = 8 << 10
	// peekInterval is the pause between two checks of a client that waits for "100 Continue".
	peekInterval = 50 * time.Millisecond
)

// heldBody reads a request's body ahead while the request is held, and later gives it back in order.
//
// An HTTP/1 client that gives up closes its connection, and the close arrives behind the body.
// Unless the body is read, the request keeps its place in the queue and the app runs it later.
// Once a read reaches the close, net/http cancels the request's context.
type heldBody struct {
	from io.ReadCloser

	// reading is held during each read of from. A read ahead cannot be interrupted,
	// so whoever wants the next bytes of the body waits here for it.
	reading sync.Mutex
	// mu guards the fields below it, and is never held while waiting for the client.
	mu    sync.Mutex
	spool spool
	// overflow is the piece that the spool had no room for. It ends the reading ahead.
	overflow []byte
	// end is the error with which from has ended, which is io.EOF after a whole body.
	end error
	// begun is set once reading ahead has begun, and closed by Close.
	begun, closed bool
}

// readAhead moves the body of r into the spool, until waiting ends, the body ends, or the spool has no more room. If r has
// an Expect header, it first waits for the client to begin sending. It also has b closed when the request ends.
func (b *heldBody) readAhead(waiting context.Context, r *http.Request, log *slog.Logger) {
	context.AfterFunc(r.Context(), func() { b.Close() }) // that context ends with the handler at the latest
	if r.Header["Expect"] != nil {
		// The first read tells the client to continue, which is for the app to decide if the client waits.
		awaitInput(waiting, connOf(r.Context()))
	}
	buffer := make([]byte, readAheadSize)
	for {
		more, err := b.readPiece(waiting, buffer)
		if err != nil {
			log.Warn("cannot keep the body of a held request, so it stays held if its client leaves", "error", err)
		}
		if !more {
			return
		}
	}
}

// readPiece moves one piece of the body from the client to the spool, and reports whether
// to go on. It returns only the spool's errors. The client's are kept for [heldBody.Read].
func (b *heldBody) readPiece(waiting context.Context, buffer []byte) (more bool, err error) {
	b.reading.Lock()
	defer b.reading.Unlock()
	if !b.beginRead(waiting) {
		return false, nil
	}
	n, end := b.from.Read(buffer)

	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return false, nil
	}
	b.end = end
	if err := b.spool.add(buffer[:n]); err != nil {
		b.overflow = buffer[:n]
		return false, err
	}
	return end == nil, nil
}

// beginRead reports whether another piece may be read ahead, and if so records that reading ahead has begun.
func (b *heldBody) beginRead(waiting context.Context) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if waiting.Err() != nil || b.end != nil || len(b.overflow) > 0 {
		return false
	}
	b.begun = true
	return true
}

// progress reports whether any reading ahead has begun, and whether it has read the whole body.
func (b *heldBody) progress() (begun, whole bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.begun, errors.Is(b.end, io.EOF)
}

// Read returns what has been read ahead, and then the rest of the body.
func (b *heldBody) Read(p []byte) (int, error) {
	if n, err := b.readSpooled(p); n > 0 || err != nil {
		return n, err
	}
	b.reading.Lock()
	defer b.reading.Unlock()
	if n, err := b.readSpooled(p); n > 0 || err != nil {
		return n, err
	}
	return b.from.Read(p)
}

// readSpooled reads from what has been read ahead. It returns 0 and nil if the next bytes have to come from the client.
func (b *heldBody) readSpooled(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.closed:
		return 0, http.ErrBodyReadAfterClose
	case !b.spool.isEmpty():
		return b.spool.Read(p)
	case len(b.overflow) > 0:
		n := copy(p, b.overflow)
		b.overflow = b.overflow[n:]
		return n, nil
	}
	return 0, b.end
}

// Close drops what has been read ahead. The client's own body is net/http's to close.
func (b *heldBody) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.spool.clear()
	return nil
}

// awaitInput returns when the client has sent something or closed its connection, or when ctx ends. It reads
// nothing. If client has no TCP socket to peek at, it waits for [upstream.ContinueTimeout] instead.
func awaitInput(ctx context.Context, client net.Conn) {
	socket, ok := netutil.Unwrap[*net.TCPConn](client)
	if !ok {
		_ = syncx.Sleep(ctx, upstream.ContinueTimeout)
		return
	}
	for wouldBlock(socket) {
		if syncx.Sleep(ctx, peekInterval) != nil {
			return
		}
	}
}

// wouldBlock reports whether a read of socket would have to wait.
func wouldBlock(socket *net.TCPConn) (blocks bool) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { // it fails if the socket is closed
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
		blocks = errors.Is(err, syscall.EAGAIN)
	})
	return blocks
}
