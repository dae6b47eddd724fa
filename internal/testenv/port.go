package testenv

import (
	"fmt"
	"math/rand/v2"
	"net"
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
	tcp, err := net.Listen("tcp", fmt.Sprintf(":%d", port))
	if err != nil {
		return false
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", fmt.Sprintf(":%d", port))
	return err == nil && udp.Close() == nil
}
