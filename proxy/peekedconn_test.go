package proxy

import (
	"bytes"
	"io"
	"net"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

// sender is a connection that has sent all it will.
type sender struct {
	net.Conn
	from io.Reader
}

func (s sender) Read(p []byte) (int, error)    { return s.from.Read(p) }
func (sender) SetReadDeadline(time.Time) error { return nil }

func FuzzServerName(f *testing.F) {
	hello := clientHello("DB.example.com")
	for _, seed := range [][]byte{hello, inRecordsOf(1, hello), hello[:100], clientHello(""), []byte(plainGet), {22, 3, 1, 0xff, 0xff}} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, sent []byte) {
		whole, trickled := &peekedConn{Conn: sender{from: bytes.NewReader(sent)}}, &peekedConn{Conn: sender{from: iotest.OneByteReader(bytes.NewReader(sent))}}
		name := whole.peekServerName()
		equal(t, trickled.peekServerName(), name)
		if bytes.HasPrefix(sent, hello) {
			equal(t, name, "db.example.com")
		}
		for _, a := range []*peekedConn{whole, trickled} {
			if got, _ := io.ReadAll(a); !bytes.Equal(got, sent) {
				t.Errorf("the app would get %x", got)
			}
		}
	})
}

func FuzzProxyHeader(f *testing.F) {
	for _, seed := range []string{proxyV1 + plainGet, proxyV2 + plainGet, proxyV2[:20], "PROXY UNKNOWN\r\n", "POST /", v2Signature + "\x20\x00\x00\x01ab"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, sent []byte) {
		a := &peekedConn{Conn: sender{from: bytes.NewReader(sent)}}
		err := a.readProxyHeader()
		if rest, _ := io.ReadAll(a); !bytes.HasSuffix(sent, rest) || (err != nil) != (len(rest) == len(sent)) {
			t.Errorf("%q is left, after %v", rest, err)
		}
	})
}

func TestWaitForAPreambleIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := net.Pipe()
		defer client.Close()
		go func() {
			for _, b := range clientHello("db.test")[:60] {
				time.Sleep(time.Second)
				if _, err := client.Write([]byte{b}); err != nil {
					return
				}
			}
		}()
		began := time.Now()
		equal(t, newPeekedConn(server).peekServerName(), "")
		equal(t, time.Since(began), preambleTimeout)
		server.Close()
		time.Sleep(time.Minute)
	})
}
