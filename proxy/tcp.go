package proxy

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/pires/go-proxyproto"

	"dormouse/config"
	"dormouse/proxy/internal/netutil"
	"dormouse/watcher"
)

const (
	// firstBytesTimeout is how long a quiet rule waits for a client's first bytes, and moreBytesTimeout for the rest of them.
	firstBytesTimeout, moreBytesTimeout = 500 * time.Millisecond, 50 * time.Millisecond
	// replyTimeout is how long a client may take to read a quiet rule's reply and close its connection.
	replyTimeout = time.Second
)

// listenTCP opens the port of TCP routes, and serves its connections in the background. closeListener leaves those connections open.
func (p *Proxy) listenTCP(key listenKey) (closeListener func(), err error) {
	l, err := new(net.ListenConfig).Listen(p.alive, "tcp", key.address)
	if err != nil {
		return nil, err
	}
	p.working.Go(func() {
		p.acceptLoop(l, func(conn net.Conn) { p.working.Go(func() { p.routeTCP(key, newPeekedConn(conn)) }) })
	})
	return func() { l.Close() }, nil
}

// routeTCP reads a new connection's PROXY header and TLS server name, as far as the port's routes need them. Then it serves and closes it.
func (p *Proxy) routeTCP(key listenKey, client *peekedConn) {
	port := p.table.Load().ports[key]
	if port == nil {
		client.Close()
		return
	}
	fallback := port[""]
	named := fallback == nil || len(port) > 1
	proxied := named && p.expectsProxyHeader(client) || fallback != nil && fallback.AcceptProxyProtocol && p.isTrustedProxy(client)
	if name, ok := p.readPreamble(client, proxied, named); ok {
		p.serveTCP(streamKey{key, name}, client)
	}
}

// serveTCP matches a route, applies its guards, connects to the app, and pipes bytes both ways. A quiet
// client of a sleeping service gets its rule's reply instead. Then it closes client and emits a [record].
// During a wake, what the client sends waits in the kernel's buffer.
func (p *Proxy) serveTCP(key streamKey, client *peekedConn) {
	from := netutil.AddrOf(client.RemoteAddr().String())
	rec := record{kind: recordTCP, client: from, host: key.serverName, began: time.Now()}
	defer func() { p.emit(rec) }()
	defer client.Close()
	route := p.table.Load().streamRoute(key)
	if route == nil {
		rec.err = watcher.ErrGone
		return
	}
	rec.service = route.ServiceName
	if !route.chain.Admit(from) {
		rec.err = errRefused
		return
	}

	rule := quietRuleForConn(route, p.settings.Load().Quiet, client, from)
	heldSince := time.Now()
	app, err := p.connect(p.alive, newStreamRequest(key, "a TCP connection", from, rule != nil), false)
	rec.held, rec.err = time.Since(heldSince), err
	if rule != nil && errors.Is(err, watcher.ErrAsleep) {
		rec.bytesOut = replyAsleep(client, rule.Reply)
	}
	if err != nil {
		return
	}
	defer app.release()
	if rec.err = prependProxyHeader(client, app.route); rec.err == nil {
		rec.bytesIn, rec.bytesOut = p.pipe(client, app.Conn, app.route, app.lease)
	}
}

// quietRuleForConn returns the quiet rule that applies to a TCP connection, or nil. If a
// rule depends on the client's first bytes, it waits briefly for them, and leaves them unread.
func quietRuleForConn(route *Route, serverRules []config.QuietRule, client *peekedConn, from netip.Addr) *config.QuietRule {
	rule := quietRuleForStream(route, serverRules, from, client.unread)
	needsFirstBytes := func(rule *config.QuietRule) bool { return len(rule.FirstBytes) > 0 }
	if rule != nil || findQuietRule(route, serverRules, needsFirstBytes) == nil {
		return rule
	}
	client.peek(firstBytesTimeout, func(r io.Reader) {
		first := make([]byte, config.MaxFirstBytes)
		for seen := 0; rule == nil && seen < len(first); {
			n, err := r.Read(first[seen:])
			if err != nil {
				return
			} else if seen == 0 {
				_ = client.SetReadDeadline(time.Now().Add(moreBytesTimeout)) // if it is closed, the read says so
			}
			seen += n
			rule = quietRuleForStream(route, serverRules, from, first[:seen])
		}
	})
	return rule
}

// replyAsleep sends a quiet rule's reply, and returns how many bytes it has sent. It then reads for
// a moment, since closing with unread bytes would reset the connection, and the client might lose the reply.
func replyAsleep(client *peekedConn, reply []byte) (sent int64) {
	_ = client.SetDeadline(time.Now().Add(replyTimeout)) // the client may have left, at any of these steps
	n, _ := client.Write(reply)
	_ = client.CloseWrite()
	_, _ = io.Copy(io.Discard, client)
	return int64(n)
}

// prependProxyHeader puts our PROXY header ahead of what the client has sent, if the route's app wants one.
func prependProxyHeader(client *peekedConn, route *Route) error {
	if route.RelayProxyProtocol == 0 {
		return nil
	}
	header, err := proxyproto.HeaderProxyFromAddrs(route.RelayProxyProtocol, client.RemoteAddr(), client.LocalAddr()).Format()
	client.unread = append(header, client.unread...)
	return err
}
