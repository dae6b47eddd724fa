// Package netutil has the helpers for connections that both sides of the proxy use.
package netutil

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
)

// AddrOf returns the IP address in an "ip:port" string. If there is none, it
// returns the zero address, which no address list admits.
func AddrOf(address string) netip.Addr {
	parsed, _ := netip.ParseAddrPort(address)
	return parsed.Addr().Unmap()
}

// CloseWrite half-closes conn. It fails with [errors.ErrUnsupported] if conn cannot be half-closed.
func CloseWrite(conn io.Writer) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Unwrap returns the first connection of type T among conn and the connections that it wraps.
func Unwrap[T net.Conn](conn net.Conn) (inner T, ok bool) {
	for {
		if inner, ok = conn.(T); ok {
			return inner, true
		}
		wrapper, wraps := conn.(interface{ NetConn() net.Conn })
		if !wraps {
			return inner, false
		}
		conn = wrapper.NetConn()
	}
}

// IsTimeout reports whether err is or wraps a network timeout.
func IsTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}

// BufferSize is the length of the buffers in a [BufferPool].
const BufferSize = 32 << 10

// BufferPool recycles the buffers with which bodies and streams are copied. The zero value is ready to use.
type BufferPool struct{ pool sync.Pool }

// Get returns a buffer of [BufferSize] bytes.
func (b *BufferPool) Get() []byte {
	if buffer, ok := b.pool.Get().(*[BufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, BufferSize)
}

// Put gives back a buffer that Get returned.
func (b *BufferPool) Put(buffer []byte) { b.pool.Put((*[BufferSize]byte)(buffer)) }
