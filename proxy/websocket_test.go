package proxy

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"testing"

	"dormouse/config"
)

// readHead returns a message's first line and headers as they were sent.
func readHead(from *bufio.Reader) string {
	var head strings.Builder
	for {
		line, err := from.ReadString('\n')
		head.WriteString(line)
		if err != nil || line == "\r\n" {
			return head.String()
		}
	}
}

func TestWebSocketHeadersHaveTheSpellingOfTheRFC(t *testing.T) {
	asked := []string{"Sec-WebSocket-Key: a2V5\r\n", "Sec-WebSocket-Version: 13\r\n", "Sec-WebSocket-Protocol: chat\r\n", "Sec-WebSocket-Extensions: x\r\n"}
	for status, answered := range map[string][]string{
		"101 Switching Protocols": {"Connection: Upgrade\r\n", "Upgrade: websocket\r\n", "Sec-WebSocket-Accept: b2s=\r\n", "Sec-WebSocket-Protocol: chat\r\n", "Sec-WebSocket-Extensions: x\r\n"},
		"426 Upgrade Required":    {"Content-Length: 0\r\n", "Sec-WebSocket-Version: 8\r\n"},
	} {
		for _, way := range []string{"direct", "through a peer"} {
			t.Run(status+" "+way, func(t *testing.T) {
				seen := make(chan string, 1)
				r := newRig(t, config.HTTP, tcpApp(func(conn net.Conn) {
					if head := readHead(bufio.NewReader(conn)); strings.HasPrefix(head, "GET") {
						seen <- head
						fmt.Fprint(conn, "HTTP/1.1 "+status+"\r\n"+strings.Join(answered, "")+"\r\n")
					} else {
						fmt.Fprint(conn, okHead+"\r\n")
					}
				}))
				if way != "direct" {
					r.behindPeer()
				}
				c := r.raw(strings.TrimSuffix(handshake, "\r\n") + strings.Join(asked, "") + "\r\n")
				wantText(t, receive(t, seen), asked...)
				wantText(t, readHead(c.Reader), answered...)
			})
		}
	}
}
