package server

import (
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

func TestCloseWithoutResetServesOrRefusesEachClient(t *testing.T) {
	l, err := listenTCP(t.Context(), "127.0.0.1:0")
	testenv.Check(t, err)
	var working sync.WaitGroup
	defer working.Wait()
	for range 16 {
		working.Go(func() {
			for {
				conn, err := net.Dial("tcp", l.Addr().String())
				if err == nil {
					_, err = io.ReadFull(conn, make([]byte, 1))
					conn.Close()
				}
				if err != nil {
					if !errors.Is(err, syscall.ECONNREFUSED) {
						t.Error(err)
					}
					return
				}
			}
		})
	}
	for accepted := 0; ; accepted++ {
		if accepted == 100 {
			working.Go(func() { closeWithoutReset(l) })
		}
		conn, err := l.Accept()
		if err != nil {
			return
		}
		_, _ = conn.Write([]byte{1}) // the client checks
		conn.Close()
	}
}
