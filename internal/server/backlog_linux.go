package server

import (
	"net"

	"golang.org/x/sys/unix"
)

// ignoreNewClients drops each SYN to l. Closing it would reset the clients that wait
// to be accepted, who cannot tell that from a lost request. These try again, and are refused.
func ignoreNewClients(l net.Listener) {
	const flagsOffset, syn = 13, 0x02 // in the TCP header
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: flagsOffset},
		{Code: unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K, K: syn, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1<<32 - 1},
	}
	if raw, err := l.(*net.TCPListener).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // if either fails, the window stays open, and is small
			_ = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 4, Filter: &program[0]})
		})
	}
}
