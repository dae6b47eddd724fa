package proxy

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/pires/go-proxyproto"
)

// door is a listener for HTTP that first deals with what may come before it: a
// PROXY header, or a TLS handshake that is meant for a TCP route.
type door struct {
	net.Listener
	proxy  *Proxy
	secure bool
	passed chan net.Conn
	// open ends when the listener is closed.
	open context.Context
	shut context.CancelFunc
}

func (p *Proxy) newDoor(l net.Listener, secure bool) *door {
	open, shut := context.WithCancel(context.Background())
	d := &door{Listener: l, proxy: p, secure: secure, passed: make(chan net.Conn), open: open, shut: shut}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.draining.Err() != nil { // nothing may be added to what Shutdown waits for
		shut()
		return d
	}
	p.working.Go(func() {
		defer shut()
		p.accept(l, d.enter)
	})
	return d
}

func (d *door) Accept() (net.Conn, error) {
	select {
	case conn := <-d.passed:
		return conn, nil
	case <-d.open.Done():
		return nil, net.ErrClosed
	}
}

func (d *door) Close() error {
	d.shut()
	return d.Listener.Close()
}

// enter owns conn.
func (d *door) enter(conn net.Conn) {
	p := d.proxy
	proxied, shared := p.sendsProxyHeader(conn), d.secure && p.table.Load().ports[httpsPort] != nil
	if !proxied && !shared {
		d.pass(conn)
		return
	}
	p.working.Go(func() {
		client := arrive(conn)
		name, ok := p.readOpening(client, proxied, shared)
		key := streamKey{httpsPort, name}
		switch {
		case !ok:
			conn.Close()
		case p.table.Load().stream(key) != nil:
			p.serveTCP(key, client)
		default:
			d.pass(client)
		}
	})
}

func (d *door) pass(conn net.Conn) {
	select {
	case d.passed <- conn:
	case <-d.open.Done():
		conn.Close()
	}
}

// direct serves a request, unless its host is a TCP route's. A browser reuses a
// connection for any name that our certificate covers, and a 421 has it make a new one.
func (p *Proxy) direct(w http.ResponseWriter, r *http.Request) {
	if r.TLS != nil && p.table.Load().stream(streamKey{httpsPort, hostName(r.Host)}) != nil {
		hurry(w, r)
		http.Error(w, "This site needs a connection of its own.", http.StatusMisdirectedRequest)
		return
	}
	p.serveHTTP(w, r)
}

func (p *Proxy) sendsProxyHeader(conn net.Conn) bool {
	return p.settings.Load().ProxyProtocol && p.trusts(conn)
}

func (p *Proxy) trusts(conn net.Conn) bool {
	return p.settings.Load().Proxies.From.Contains(addrOf(conn.RemoteAddr().String()))
}

// readOpening reads a PROXY header, if there may be one, and the TLS server name, if it is wanted.
func (p *Proxy) readOpening(client *arrival, proxied, named bool) (name string, ok bool) {
	defer context.AfterFunc(p.draining, func() { client.Close() })() // it has not begun, so it is not waited for
	if proxied {
		if err := client.readProxyHeader(); err != nil && !errors.Is(err, proxyproto.ErrNoProxyProtocol) {
			p.log.Debug("bad PROXY header", "peer", client.RemoteAddr().String(), "error", err)
			return "", false
		}
	}
	if named {
		name = client.serverName()
	}
	return name, true
}

// accept hands each connection to serve, until l is closed.
func (p *Proxy) accept(l net.Listener, serve func(net.Conn)) {
	for {
		switch conn, err := l.Accept(); {
		case err == nil:
			serve(conn)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			p.log.Warn("cannot accept a connection", "listen", l.Addr().String(), "error", err)
			time.Sleep(acceptPause)
		}
	}
}
