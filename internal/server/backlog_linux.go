package server

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// handshakeWait is the time that TCP handshakes in progress get to finish.
	handshakeWait = 200 * time.Millisecond
	// backlogWait bounds the wait for queued connections to be accepted.
	backlogWait = 5 * time.Second
)

// closeWithoutReset closes a listener without resetting any client, who could not tell a reset from a lost request.
// A plain Close resets the connections that wait to be accepted. So it first drops each new SYN, and waits up to
// backlogWait for the accept queue to empty. The sender of a dropped SYN tries again and is refused.
func closeWithoutReset(l net.Listener) {
	defer l.Close()
	const flagsOffset, syn = 13, 0x02 // in the TCP header
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: flagsOffset},
		{Code: unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K, K: syn, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1<<32 - 1},
	}
	raw, err := l.(*net.TCPListener).SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) { // it fails only if l is closed
		if unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 4, Filter: &program[0]}) != nil {
			return
		}
		for began := time.Now(); time.Since(began) < backlogWait; {
			time.Sleep(handshakeWait)
			// For a listener, Unacked is the length of its accept queue.
			if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err != nil || info.Unacked == 0 {
				return
			}
		}
	})
}
