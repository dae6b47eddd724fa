package proxy

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/pires/go-proxyproto"

	"dormouse/config"
	"dormouse/watcher"
)

// A quiet rule waits so long for a client's first bytes, and then for the rest of them.
const firstBytesWait, moreBytesWait = 500 * time.Millisecond, 50 * time.Millisecond

func (p *Proxy) listenTCP(key listenKey) (closeListener func(), err error) {
	l, err := new(net.ListenConfig).Listen(p.alive, "tcp", key.address)
	if err != nil {
		return nil, err
	}
	p.working.Go(func() {
		p.accept(l, func(conn net.Conn) { p.working.Go(func() { p.receive(key, arrive(conn)) }) })
	})
	return func() { l.Close() }, nil
}

// receive owns client, which has come to a port of one or more TCP routes.
func (p *Proxy) receive(key listenKey, client *arrival) {
	port := p.table.Load().ports[key]
	if port == nil {
		client.Close()
		return
	}
	named := len(port.named) > 0
	proxied := named && p.sendsProxyHeader(client) || port.other != nil && port.other.AcceptProxyProtocol && p.trusts(client)
	if name, ok := p.readOpening(client, proxied, named); ok {
		p.serveTCP(streamKey{key, name}, client)
	} else {
		client.Close()
	}
}

// serveTCP owns client. During a wake, what it sends waits in the kernel's buffer.
func (p *Proxy) serveTCP(key streamKey, client *arrival) {
	defer client.Close()
	from := addrOf(client.RemoteAddr().String())
	route := p.table.Load().stream(key)
	if route == nil || !p.admits(route, from) {
		return
	}
	rule := p.quietConnection(route, client, from)
	app, err := p.connect(p.alive, key.summons("a TCP connection", from, rule != nil), false)
	if rule != nil && errors.Is(err, watcher.ErrAsleep) {
		answerAsleep(client, rule.Reply)
	}
	if err != nil {
		return
	}
	defer app.end()
	if announce(client, app.route) == nil {
		p.join(client, app.Conn, app.route, app.lease)
	}
}

// quietConnection returns the rule that marks a connection, for which it may wait for the first bytes.
func (p *Proxy) quietConnection(route *Route, client *arrival, from netip.Addr) *config.QuietRule {
	rule := p.quietStream(route, from, client.unread)
	if rule != nil || !p.judgesFirstBytes(route) {
		return rule
	}
	client.peek(firstBytesWait, func(r io.Reader) {
		first := make([]byte, config.MaxFirstBytes)
		for seen := 0; rule == nil && seen < len(first); {
			n, err := r.Read(first[seen:])
			if err != nil {
				return
			} else if seen == 0 {
				_ = client.SetReadDeadline(time.Now().Add(moreBytesWait)) // if it is closed, the read says so
			}
			seen += n
			rule = p.quietStream(route, from, first[:seen])
		}
	})
	return rule
}

// answerAsleep reads on for a moment, since closing on unread bytes would reset the reply away.
func answerAsleep(client *arrival, reply []byte) {
	_ = client.SetDeadline(time.Now().Add(lastWordsWait)) // the client may have left, at any of these
	_, _ = client.Write(reply)
	_ = client.CloseWrite()
	_, _ = io.Copy(io.Discard, client)
}

// announce puts our PROXY header, if the route wants one, ahead of what the client has sent.
func announce(client *arrival, route *Route) error {
	if route.RelayProxyProtocol == 0 {
		return nil
	}
	header, err := proxyproto.HeaderProxyFromAddrs(route.RelayProxyProtocol, client.RemoteAddr(), client.LocalAddr()).Format()
	client.unread = append(header, client.unread...)
	return err
}
