//go:build !linux

package server

import "net"

func closeGently(l net.Listener) { l.Close() }
