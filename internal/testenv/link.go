package testenv

import (
	"io"
	"net"
	"net/url"
	"sync"
	"testing"
)

// Link is a way to a server that a test can cut.
type Link struct {
	// URL names the server by way of the link.
	URL string

	mu     sync.Mutex
	state  linkState
	opened []net.Conn
}

type linkState int

const (
	whole linkState = iota
	silent
	refusing
)

// NewLink returns a link to the server at a URL.
func NewLink(tb testing.TB, server string) *Link {
	tb.Helper()
	u, err := url.Parse(server)
	Check(tb, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Check(tb, err)
	target := u.Host
	u.Host = listener.Addr().String()
	l := &Link{URL: u.String()}

	var relays sync.WaitGroup
	relays.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				client.Close()
			} else if l.admit(client, server) {
				relays.Go(func() { l.relay(client, server) })
				relays.Go(func() { l.relay(server, client) })
			}
		}
	})
	tb.Cleanup(func() {
		listener.Close()
		l.Refuse()
		relays.Wait()
	})
	return l
}

// Cut loses all that either end sends, and tells neither, as a broken network does.
func (l *Link) Cut() { l.setState(silent) }

// Refuse closes every connection, old and new, as a server that has stopped does.
func (l *Link) Refuse() { l.setState(refusing) }

// Mend lets new connections through again. The old ones are closed.
func (l *Link) Mend() { l.setState(whole) }

func (l *Link) setState(state linkState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.state = state
	if state != silent {
		for _, conn := range l.opened {
			conn.Close()
		}
		l.opened = nil
	}
}

func (l *Link) admit(client, server net.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state == refusing {
		client.Close()
		server.Close()
		return false
	}
	l.opened = append(l.opened, client, server)
	return true
}

func (l *Link) isCut() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state == silent
}

func (l *Link) relay(to io.WriteCloser, from io.Reader) {
	buffer := make([]byte, 16<<10)
	for {
		n, err := from.Read(buffer)
		if l.isCut() {
			_, _ = io.Copy(io.Discard, from) // until the link closes it
			return
		}
		if _, lost := to.Write(buffer[:n]); err != nil || lost != nil {
			to.Close()
			return
		}
	}
}
