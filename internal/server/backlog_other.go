//go:build !linux

package server

import "net"

// closeWithoutReset only closes the listener, since the packet filter that avoids resets needs Linux.
func closeWithoutReset(l net.Listener) { l.Close() }
