//go:build !linux

package server

import "net"

func ignoreNewClients(net.Listener) {}
