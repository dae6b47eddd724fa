package proxy

import (
	"bytes"
	"crypto/rand"
	"io"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/proxy/internal/netutil"
)

func TestPipedBytesArriveWholeAtEverySize(t *testing.T) {
	for name, connect := range map[string]func(*testing.T) *rawClient{
		"TCP": func(t *testing.T) *rawClient { t.Helper(); return newRig(t, config.TCP, tcpApp(echoBytes)).connect() },
		"WebSocket": func(t *testing.T) *rawClient {
			t.Helper()
			return newRig(t, config.HTTP, upgradingApp("websocket", echoBytes)).upgrade("")
		},
	} {
		t.Run(name, func(t *testing.T) {
			client := connect(t)
			for _, size := range []int{1, idleBufferSize, idleBufferSize + 1, idleBufferSize + netutil.BufferSize, 1 << 20, 1} {
				sent, got := make([]byte, size), make([]byte, size)
				rand.Read(sent)
				go func() { _, _ = client.conn.Write(sent) }()
				_, err := io.ReadFull(client, got)
				testenv.Check(t, err)
				equal(t, bytes.Equal(got, sent), true)
			}
		})
	}
}
