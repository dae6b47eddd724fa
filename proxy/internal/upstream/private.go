package upstream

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

// Some authentication schemes sign in a connection rather than a request: the server then takes every
// later request on it for the same user's. Such a connection is private: only its own client is given it.

const (
	// maxPrivateConns bounds the private connections that are kept for one client connection. The oldest is closed to make room.
	maxPrivateConns = 64
	// challengedUploadTimeout is how long a challenge is delayed while the rest of the request's body is sent.
	challengedUploadTimeout = 5 * time.Second
	// privateIdleTimeout is how long a signed-in connection may be idle. It is as long as a client's may.
	privateIdleTimeout = 2 * time.Minute
)

// Requester identifies the client of a request, to find the private connections that belong to it.
type Requester struct {
	// Conn is the connection on which the request arrived.
	Conn net.Conn
	// RemoteAddr tells apart the clients on a connection from another node.
	RemoteAddr string
	// Shared is set if Conn may carry several people's requests. Address is then the client's, if it is known.
	Shared  bool
	Address netip.Addr
}

// privateKey says whose a private connection is, and where it leads.
type privateKey struct {
	Requester
	// The key names no target, so that a client stays with the replica that it signed in to.
	route   *config.Route
	service any
	// authServer marks the connection to the route's auth server, if that has no route of its own.
	authServer bool
	http2      bool
}

// privateConn is an [http.RoundTripper] with one connection to an app, which one client signs in and no other client is given.
//
// A client with a connection of its own has all its further requests sent on it. On a shared
// client connection nothing proves that the next request is the same person's, so there it is
// kept only from a challenge to the reply, and each request signs in anew.
type privateConn struct {
	owner *privateConns
	key   privateKey
	// transport has the one connection, and makes a new one if the app closes it.
	transport *http.Transport
	address   string
	// lifetime ends with the run of the container.
	lifetime  context.Context
	stopWatch func() bool
	// challenged is set while the app waits for the next step of a sign-in.
	challenged bool
	// reply is the Authorization that the client sent in reply to the last challenge.
	reply string
}

// RoundTrip sends r to the connection's own address, without its Authorization if that repeats the reply to an earlier challenge. It
// returns a challenge only when r has been written, or after challengedUploadTimeout. It keeps the connection for the client's next
// request, but closes it after an error, or if the client's connection is shared and no challenge is open.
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
		case <-time.After(challengedUploadTimeout):
		}
	}
	if c.key.Shared && !c.challenged {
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

// privateConns keeps the private connections between their clients' requests.
type privateConns struct {
	// clients is the size of kept. While it is zero, no request takes the lock.
	clients atomic.Int64
	mu      sync.Mutex
	kept    map[net.Conn][]*privateConn // the oldest first
}

// take removes and returns the newest connection with that key whose lifetime has not ended, or nil.
func (p *privateConns) take(key privateKey) *privateConn {
	p.mu.Lock()
	defer p.mu.Unlock()
	conns := p.kept[key.Conn]
	for i, c := range slices.Backward(conns) {
		if c.key == key && c.lifetime.Err() == nil {
			p.setLocked(key.Conn, slices.Delete(conns, i, i+1))
			return c
		}
	}
	return nil
}

// put keeps c for its client's next request, and closes that client's oldest connection if it has maxPrivateConns. It closes c
// instead if the container has stopped, or if ctx, the request's context, has ended, as it does before a client is reported gone.
func (p *privateConns) put(ctx context.Context, c *privateConn) {
	p.mu.Lock()
	conns := p.kept[c.key.Conn]
	var surplus *privateConn
	switch {
	case ctx.Err() != nil, c.lifetime.Err() != nil:
		surplus = c
	case len(conns) == maxPrivateConns:
		surplus = conns[0]
		p.setLocked(c.key.Conn, append(conns[1:], c))
	default:
		p.setLocked(c.key.Conn, append(conns, c))
	}
	p.mu.Unlock()

	if surplus != nil {
		surplus.close()
	}
}

// setLocked replaces the list of connections that are kept for a client connection.
func (p *privateConns) setLocked(client net.Conn, conns []*privateConn) {
	if len(conns) == 0 {
		delete(p.kept, client)
	} else {
		p.kept[client] = conns
	}
	p.clients.Store(int64(len(p.kept)))
}

// ClientConnState is for [http.Server.ConnState]. It closes the private connections of a client that has gone.
func (c *Client) ClientConnState(client net.Conn, state http.ConnState) {
	p := &c.private
	if state != http.StateClosed && state != http.StateHijacked || p.clients.Load() == 0 {
		return
	}
	p.mu.Lock()
	conns := p.kept[client]
	p.setLocked(client, nil)
	p.mu.Unlock()

	for _, conn := range conns {
		conn.close()
	}
}

// mayApply reports whether out might need a private connection. It takes no lock,
// and is false for all requests while no client signs in a connection.
func (p *privateConns) mayApply(out *http.Request) bool {
	return p.clients.Load() > 0 || signsInConnection(out.Header)
}

// forDestination takes or creates the private connection on which out has to be sent. It returns nil if a shared connection will do.
func (p *privateConns) forDestination(from Requester, to Destination, out *http.Request) *privateConn {
	// Servers sign in only HTTP/1.1 connections, so that is used unless the app may not speak it.
	isGRPC := strings.HasPrefix(out.Header.Get("Content-Type"), "application/grpc")
	needsHTTP2 := to.Route.Scheme == config.H2C || to.Route.Scheme == config.HTTPS && isGRPC
	key := privateKey{Requester: from, route: to.Route, service: to.Service, http2: needsHTTP2 && out.Header["Upgrade"] == nil}
	if to.IsPeer && key.http2 {
		return nil // the other node takes every HTTP/2 connection for a shared one
	}
	return p.takeOrCreate(to.Target.Context, key, out, func() *http.Transport { return newHTTPTransport(to, key.http2) })
}

// takeOrCreate takes the connection that is kept for key, or else creates one that lasts until lifetime ends. If out has no
// credentials that sign in a connection, it creates none, and takes none for a shared client connection. It returns nil then.
func (p *privateConns) takeOrCreate(lifetime context.Context, key privateKey, out *http.Request, newTransport func() *http.Transport) *privateConn {
	signsIn := signsInConnection(out.Header)
	if key.Shared && !signsIn {
		return nil
	}
	kept := p.take(key)
	if kept != nil || !signsIn {
		return kept
	}

	transport := newTransport()
	transport.MaxConnsPerHost = 1 // so that a request waits for the end of the response before it
	if !key.http2 {
		transport.IdleConnTimeout = privateIdleTimeout
	}
	return &privateConn{
		owner: p, key: key, transport: transport, address: out.URL.Host,
		lifetime: lifetime, stopWatch: context.AfterFunc(lifetime, transport.CloseIdleConnections),
	}
}

// ntlmSignature is how every NTLM message begins, in base64.
const ntlmSignature = "TlRMTVNT"

// signsInConnection reports whether request headers have credentials of a scheme that signs in the connection.
func signsInConnection(h http.Header) bool {
	// CGI and its successors read an underscore as a hyphen.
	for _, name := range [...]string{"Authorization", "Proxy-Authorization", "Proxy_authorization"} {
		if slices.ContainsFunc(h[name], isConnectionScheme) {
			return true
		}
	}
	return false
}

// continuesSignIn reports whether res is a challenge that the client has to reply to on the same connection.
func continuesSignIn(res *http.Response) bool {
	if res.StatusCode != http.StatusUnauthorized && res.StatusCode != http.StatusProxyAuthRequired {
		return false
	}
	for _, list := range slices.Concat(res.Header["Www-Authenticate"], res.Header["Proxy-Authenticate"]) {
		for challenge := range strings.SplitSeq(list, ",") {
			// A scheme without a token only invites the client to begin.
			if words := strings.Fields(challenge); len(words) > 1 && isConnectionScheme(strings.Join(words, " ")) {
				return true
			}
		}
	}
	return false
}

// isConnectionScheme reports whether value, an authentication scheme with or without its
// token, signs in a connection: NTLM, Negotiate, Kerberos, or any scheme with an NTLM token.
func isConnectionScheme(value string) bool {
	for _, prefix := range [...]string{"NTLM", "Nego", "Kerberos"} { // Nego is for Negotiate and Nego2
		if len(value) >= len(prefix) && strings.EqualFold(value[:len(prefix)], prefix) {
			return true
		}
	}
	_, token, _ := strings.Cut(value, " ")
	return strings.HasPrefix(token, ntlmSignature)
}
