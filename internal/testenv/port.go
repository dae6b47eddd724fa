package testenv

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// The range lies below the ports that kernels hand out unasked.
const firstPort, portCount = 20000, 10000

// FreePort reserves a port, for TCP and UDP, that stays free while nothing
// listens on it. A file lock keeps other tests off it, in any process.
func FreePort(tb testing.TB) uint16 {
	tb.Helper()
	dir := filepath.Join(os.TempDir(), fmt.Sprintf("dormouse-test-ports-%d", os.Getuid()))
	Check(tb, os.MkdirAll(dir, 0o700))
	for range portCount {
		port := firstPort + rand.N[uint16](portCount)
		if port%1000 == 443 { // a route to it would be taken for HTTPS
			continue
		}
		lock, err := os.Create(filepath.Join(dir, fmt.Sprint(port)))
		Check(tb, err)
		if syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil && isFree(port) {
			tb.Cleanup(func() { lock.Close() })
			return port
		}
		lock.Close()
	}
	tb.Fatal("no port is free")
	return 0
}

func isFree(port uint16) bool {
	// A child that is forked meanwhile would keep the sockets open until it has started its program.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return canBind(syscall.SOCK_STREAM, port) && canBind(syscall.SOCK_DGRAM, port)
}

// canBind uses no function of net, which takes the fork lock itself on some systems.
func canBind(kind int, port uint16) bool {
	socket, err := syscall.Socket(syscall.AF_INET, kind, 0)
	if err != nil {
		return false
	}
	defer syscall.Close(socket)
	return syscall.Bind(socket, &syscall.SockaddrInet4{Port: int(port)}) == nil
}
