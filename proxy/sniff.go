package proxy

import (
	"context"
	"errors"
	"net"

	"github.com/pires/go-proxyproto"

	"dormouse/proxy/internal/netutil"
)

// sniffListener is a listener for the HTTP server. It first reads a connection's PROXY header, if one is
// expected. On the HTTPS port, it diverts the connections whose TLS server name belongs to a TCP route.
type sniffListener struct {
	net.Listener
	proxy   *Proxy
	isHTTPS bool
	// forHTTP has the connections that Accept returns.
	forHTTP chan net.Conn
	// open ends when the listener is closed.
	open   context.Context
	cancel context.CancelFunc
}

// newSniffListener wraps inner, and starts a goroutine that accepts its connections until it is closed.
// isHTTPS lets TCP routes share it. Once Shutdown has begun, the result accepts nothing.
func (p *Proxy) newSniffListener(inner net.Listener, isHTTPS bool) *sniffListener {
	open, cancel := context.WithCancel(context.Background())
	l := &sniffListener{Listener: inner, proxy: p, isHTTPS: isHTTPS, forHTTP: make(chan net.Conn), open: open, cancel: cancel}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.draining.Err() != nil { // nothing may be added to what Shutdown waits for
		cancel()
		return l
	}
	p.working.Go(func() {
		defer cancel()
		p.acceptLoop(inner, l.dispatch)
	})
	return l
}

// Accept returns the next connection that is meant for the HTTP server.
func (l *sniffListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.forHTTP:
		return conn, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *sniffListener) Close() error {
	l.cancel()
	return l.Listener.Close()
}

// dispatch passes a new connection to the HTTP server or to a TCP route, or closes it.
// If it has to read from the connection to decide, it does so in a new goroutine.
func (l *sniffListener) dispatch(conn net.Conn) {
	p := l.proxy
	proxied, shared := p.expectsProxyHeader(conn), l.isHTTPS && p.table.Load().ports[httpsPort] != nil
	if !proxied && !shared {
		l.passToHTTP(conn)
		return
	}
	p.working.Go(func() {
		client := newPeekedConn(conn)
		name, ok := p.readPreamble(client, proxied, shared)
		key := streamKey{httpsPort, name}
		switch {
		case !ok:
		case p.table.Load().streamRoute(key) != nil:
			p.serveTCP(key, client)
		default:
			l.passToHTTP(client)
		}
	})
}

// passToHTTP has Accept return conn. It closes conn if the listener is closed first.
func (l *sniffListener) passToHTTP(conn net.Conn) {
	select {
	case l.forHTTP <- conn:
	case <-l.open.Done():
		conn.Close()
	}
}

// expectsProxyHeader reports whether the PROXY protocol is on for the server, and conn comes from a trusted proxy.
func (p *Proxy) expectsProxyHeader(conn net.Conn) bool {
	return p.settings.Load().ProxyProtocol && p.isTrustedProxy(conn)
}

// isTrustedProxy reports whether conn comes from one of the server's trusted proxies.
func (p *Proxy) isTrustedProxy(conn net.Conn) bool {
	return p.settings.Load().Proxies.From.Contains(netutil.AddrOf(conn.RemoteAddr().String()))
}

// readPreamble consumes the connection's PROXY header if proxied is set and there is one, and returns
// its TLS server name if named is set. If the PROXY header cannot be read, it closes client and ok is false.
func (p *Proxy) readPreamble(client *peekedConn, proxied, named bool) (name string, ok bool) {
	defer context.AfterFunc(p.draining, func() { client.Close() })() // Shutdown does not wait for a client that has not begun
	if proxied {
		if err := client.readProxyHeader(); err != nil && !errors.Is(err, proxyproto.ErrNoProxyProtocol) {
			p.log.Debug("bad PROXY header", "peer", client.RemoteAddr().String(), "error", err)
			client.Close()
			return "", false
		}
	}
	if named {
		name = client.peekServerName()
	}
	return name, true
}
