package testenv

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"sync"
	"testing"
)

func TestFreePortCanBeBoundAtOnceWhileProgramsAreBeingStarted(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	var starting sync.WaitGroup
	defer starting.Wait()
	defer stop()
	for range 4 {
		starting.Go(func() {
			for ctx.Err() == nil {
				_ = exec.Command("true").Run() // only the fork matters
			}
		})
	}
	for range 500 {
		address := fmt.Sprint("127.0.0.1:", FreePort(t))
		tcp, err := net.Listen("tcp", address)
		Check(t, err)
		udp, err := net.ListenPacket("udp", address)
		Check(t, err)
		Check(t, tcp.Close())
		Check(t, udp.Close())
	}
}
