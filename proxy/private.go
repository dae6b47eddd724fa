package proxy

import (
	"context"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/config"
)

const (
	// maxPrivateConns bounds those that are kept for one client connection. The oldest makes room.
	maxPrivateConns = 64
	// challengedUploadWait is how long a challenge is held back for the rest of the request's body.
	challengedUploadWait = 5 * time.Second
)

// requester is whom a request comes from, as far as a private connection can be told apart by that.
type requester struct {
	conn net.Conn
	// remoteAddr tells apart the clients on a connection from another node.
	remoteAddr string
	// shared is set if conn may carry several people's requests, and address is then the client's.
	shared  bool
	address netip.Addr
}

// privateKey says whose a private connection is, and where it leads.
type privateKey struct {
	requester
	// The key names no target, so that a client stays with the replica that it signed in to.
	route   *config.Route
	service Service
	// authServer marks the connection to the route's auth server, if that has no route of its own.
	authServer bool
	http2      bool
}

// privateConn is a connection to an app that a client signs in, and that no other client is given.
//
// A client with a connection of its own has all its further requests sent on it. On a shared
// client connection nothing proves that the next request is the same person's, so there it is
// kept only from a challenge to the reply, and each request signs in anew.
type privateConn struct {
	owner *privateConns
	key   privateKey
	// transport holds the one connection, and makes a new one if the app closes it.
	transport *http.Transport
	address   string
	// lifetime ends with the run of the container.
	lifetime  context.Context
	stopWatch func() bool
	// challenged is set while the app waits for the next step of a sign-in.
	challenged bool
	// reply is the Authorization that answered the last challenge.
	reply string
}

// RoundTrip sends r, and then keeps the connection for the client's next request or closes it.
func (c *privateConn) RoundTrip(r *http.Request) (*http.Response, error) {
	ctx, written := r.Context(), make(chan struct{})
	markWritten := sync.OnceFunc(func() { close(written) })
	r = r.WithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		WroteRequest: func(httptrace.WroteRequestInfo) { markWritten() },
	}))
	target := *r.URL
	target.Host = c.address
	r.URL = &target
	credentials := r.Header.Get("Authorization")
	if c.challenged {
		c.reply = credentials
	} else if c.reply != "" && credentials == c.reply {
		// An auth server is asked again after a wake. A reply is good only once, and a second would undo the sign-in.
		r.Header = r.Header.Clone()
		r.Header.Del("Authorization")
	}

	res, err := c.transport.RoundTrip(r)
	if err != nil {
		c.close()
		return nil, err
	}
	c.challenged = continuesSignIn(res)
	if c.challenged && !res.Close {
		// A response that overtakes the request's body ends both connections, and the sign-in with them.
		select {
		case <-written:
		case <-ctx.Done():
		case <-time.After(challengedUploadWait):
		}
	}
	if c.key.shared && !c.challenged {
		c.close()
	} else {
		c.owner.put(ctx, c)
	}
	return res, nil
}

// isReplaceableFor reports whether a new connection would serve r as well, since r begins a sign-in.
func (c *privateConn) isReplaceableFor(r *http.Request) bool {
	return !c.challenged && signsInConnection(r.Header)
}

// close closes the connection, at the end of its response if one is under way.
func (c *privateConn) close() {
	c.stopWatch()
	c.transport.CloseIdleConnections()
}

// privateConns holds the private connections between their clients' requests.
type privateConns struct {
	// clients is the size of kept. While it is zero, no request takes the lock.
	clients atomic.Int64
	mu      sync.Mutex
	kept    map[net.Conn][]*privateConn // the oldest first
}

// take removes and returns the newest connection with that key, or nil.
func (p *privateConns) take(key privateKey) *privateConn {
	p.mu.Lock()
	defer p.mu.Unlock()
	conns := p.kept[key.conn]
	for i, c := range slices.Backward(conns) {
		if c.key == key && c.lifetime.Err() == nil {
			p.setLocked(key.conn, slices.Delete(conns, i, i+1))
			return c
		}
	}
	return nil
}

// put keeps c. ctx is the request's, which ends before its client's connection is reported closed.
func (p *privateConns) put(ctx context.Context, c *privateConn) {
	p.mu.Lock()
	conns := p.kept[c.key.conn]
	var surplus *privateConn
	switch {
	case ctx.Err() != nil, c.lifetime.Err() != nil:
		surplus = c
	case len(conns) == maxPrivateConns:
		surplus = conns[0]
		p.setLocked(c.key.conn, append(conns[1:], c))
	default:
		p.setLocked(c.key.conn, append(conns, c))
	}
	p.mu.Unlock()

	if surplus != nil {
		surplus.close()
	}
}

func (p *privateConns) setLocked(client net.Conn, conns []*privateConn) {
	if p.kept == nil {
		p.kept = map[net.Conn][]*privateConn{}
	}
	if len(conns) == 0 {
		delete(p.kept, client)
	} else {
		p.kept[client] = conns
	}
	p.clients.Store(int64(len(p.kept)))
}

// followClient is the server's ConnState hook. It closes the connections of a client that has gone.
func (p *privateConns) followClient(client net.Conn, state http.ConnState) {
	if state != http.StateClosed && state != http.StateHijacked || p.clients.Load() == 0 {
		return
	}
	p.mu.Lock()
	conns := p.kept[client]
	p.setLocked(client, nil)
	p.mu.Unlock()

	for _, c := range conns {
		c.close()
	}
}

// mayApply is false for all requests, and cheap, while no client signs in a connection.
func (p *privateConns) mayApply(out *http.Request) bool {
	return p.clients.Load() > 0 || signsInConnection(out.Header)
}

// toRoute returns the private connection on which out has to go to a route's app, or nil if any will do.
func (p *privateConns) toRoute(from requester, route *Route, b *backend, out *http.Request) *privateConn {
	// Servers sign in only HTTP/1.1 connections, so that is used unless the app may not speak it.
	isGRPC := strings.HasPrefix(out.Header.Get("Content-Type"), "application/grpc")
	needsHTTP2 := route.Scheme == config.H2C || route.Scheme == config.HTTPS && isGRPC
	key := privateKey{requester: from, route: route.Route, service: route.Service, http2: needsHTTP2 && out.Header["Upgrade"] == nil}
	if route.toPeer && key.http2 {
		return nil // the other node takes every HTTP/2 connection for a shared one
	}
	return p.obtain(b.target.Context, key, out, func() *http.Transport { return b.newTransport(key.http2) })
}

// obtain returns the connection for key. If there is none, it makes one for a request that signs in.
func (p *privateConns) obtain(lifetime context.Context, key privateKey, out *http.Request, newTransport func() *http.Transport) *privateConn {
	signsIn := signsInConnection(out.Header)
	if key.shared && !signsIn {
		return nil
	}
	kept := p.take(key)
	if kept != nil || !signsIn {
		return kept
	}

	transport := newTransport()
	transport.MaxConnsPerHost = 1 // so that a request waits for the end of the response before it
	if !key.http2 {
		transport.IdleConnTimeout = keepAlive
	}
	return &privateConn{
		owner: p, key: key, transport: transport, address: out.URL.Host,
		lifetime: lifetime, stopWatch: context.AfterFunc(lifetime, transport.CloseIdleConnections),
	}
}
