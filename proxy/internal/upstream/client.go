// Package upstream sends HTTP requests to apps, auth servers and other nodes. It keeps
// the connections to them, and decides whether a request that has failed may be sent again.
//
// None of its locks is taken while another is held. A pool closes idle sockets under its lock, and
// a round trip passes a 1xx response to the client under its own. No other lock is held across I/O.
package upstream

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"dormouse/config"
	"dormouse/proxy/internal/netutil"
	"dormouse/watcher"
)

const (
	// IdleConnTimeout is shorter than most apps' keep-alive, so that an app seldom closes a connection just
	// as we reuse it. A request that could not be sent again after that also obeys a [reuseLimit].
	IdleConnTimeout        = 1500 * time.Millisecond
	dialTimeout            = 10 * time.Second
	maxIdleConns           = 1024
	maxResponseHeaderBytes = 10 << 20
)

// A transport is one way to get a request to a target.
type transport interface {
	// send sends the attempt's request once, and returns the final response with its body unread.
	// It fails with [errUnsuitable], and sends nothing, if the request needs another transport.
	send(*Attempt) (*http.Response, error)
	// close closes the idle connections, and each of the others when its response ends.
	close()
}

var errUnsuitable = errors.New("the request needs another transport")

// Destination is where a request goes.
type Destination struct {
	Route  *config.Route
	Target *watcher.Target
	// Service identifies the service that Target belongs to. It must be comparable.
	Service any
	// IsPeer is set if Target is another node, and IsStatic if it is a fixed address that never sleeps.
	IsPeer, IsStatic bool
}

// Client has all of a proxy's upstream HTTP connections.
type Client struct {
	backends *xsync.Map[*watcher.Target, *backend]
	private  privateConns
	buffers  *netutil.BufferPool
	// external reaches the auth servers that have no route.
	external http.RoundTripper
}

// NewClient returns a client that copies request bodies with buffers.
func NewClient(buffers *netutil.BufferPool) *Client {
	c := &Client{backends: xsync.NewMap[*watcher.Target, *backend](), buffers: buffers, external: newExternalTransport(true)}
	c.private.kept = map[net.Conn][]*privateConn{}
	return c
}

// Send sends the attempt's request, and returns the final response with its body unread. If it is given a
// connection that has been idle for too long, it tries another, up to maxDiscards times. The request reaches
// the destination at most once. After a failure, see [Attempt.ShouldResend].
func (c *Client) Send(to Destination, a *Attempt) (*http.Response, error) {
	b, body := c.backendFor(to), a.Request.Body
	res, err := c.sendOnOneConn(to, b, a, body)
	for discards := 0; a.discarded && discards < maxDiscards; discards++ {
		// An HTTP/2 transport goes on picking a closed connection until its reader has noticed the close.
		time.Sleep(time.Duration(discards) * discardPause)
		res, err = c.sendOnOneConn(to, b, a, body)
	}
	return res, err
}

// sendOnOneConn sends the request, with body, on the client's [privateConn] if it has or needs one, and
// otherwise on a shared connection. If the request is not safe to repeat and the connection has been idle
// for too long, it sets a.discarded and fails without sending.
func (c *Client) sendOnOneConn(to Destination, b *backend, a *Attempt, body io.Reader) (*http.Response, error) {
	if body != nil {
		a.body = &attemptBody{from: body}
		a.Request.Body = a.body
		if to.Route.Scheme != config.HTTP { // the transport may use HTTP/2
			a.Request.Body = newInterruptibleBody(a.body, c.buffers)
		}
		a.Downstream.AddTrailers(&a.Request)
	}
	var private *privateConn
	if c.private.mayApply(&a.Request) {
		private = c.private.forDestination(a.Downstream.Requester(), to, &a.Request)
	}
	a.reuse = nil
	if !isRepeatable(&a.Request) && (private == nil || private.isReplaceableFor(&a.Request)) {
		a.reuse = b.reuse
	}
	if private != nil {
		return a.roundTrip(private)
	}
	return b.send(a)
}

// RoundTripper returns what carries r to a destination on behalf of a client. r is the proxy's own request, and is no upgrade.
// The result is for one round trip, since it may be the client's private connection.
func (c *Client) RoundTripper(from Requester, to Destination, r *http.Request) http.RoundTripper {
	if private := c.private.forDestination(from, to, r); private != nil {
		return private
	}
	return c.backendFor(to).standard.requests
}

// ExternalRoundTripper is like [Client.RoundTripper], for a request to the auth server of a guarded route if
// that server has no route of its own. A connection that the client signs in is closed when lifetime ends.
func (c *Client) ExternalRoundTripper(lifetime context.Context, from Requester, guarded *config.Route, r *http.Request) http.RoundTripper {
	key := privateKey{Requester: from, route: guarded, authServer: true}
	if private := c.private.takeOrCreate(lifetime, key, r, func() *http.Transport { return newExternalTransport(false) }); private != nil {
		return private
	}
	return c.external
}

// backend has the shared connections to one target, and lasts as long as the target.
// So a sleeping service has no connections, and no connection outlives its address.
type backend struct {
	// transports are tried in order. The last is standard, which suits every request.
	transports []transport
	standard   *standardTransport
	// reuse is nil if any idle connection will do for any request.
	reuse *reuseLimit
}

// backendFor returns the backend of the destination's target. At the first use it creates the backend, and
// arranges for it to be closed and forgotten when the target's context ends.
func (c *Client) backendFor(to Destination) *backend {
	target := to.Target
	b, known := c.backends.LoadOrCompute(target, func() (*backend, bool) { return newBackend(to), false })
	if !known {
		context.AfterFunc(target.Context, func() {
			c.backends.Delete(target)
			b.close()
		})
	}
	return b
}

// newBackend returns a backend with the transports that suit the destination, and without connections.
func newBackend(to Destination) *backend {
	b := &backend{standard: &standardTransport{requests: newHTTPTransport(to, true), upgrades: newHTTPTransport(to, false)}}
	if to.Route.Scheme == config.HTTP && to.Target.Dial == nil { // the pool needs plain HTTP/1.1 on a real socket
		b.transports = append(b.transports, &pool{target: to.Target, headerTimeout: to.Route.ResponseHeaderTimeout})
	}
	b.transports = append(b.transports, b.standard)
	if !to.IsPeer { // a node keeps idle connections open far longer than we do
		b.reuse = newReuseLimit()
	}
	return b
}

// send sends the attempt's request with the first transport that suits it.
func (b *backend) send(a *Attempt) (res *http.Response, err error) {
	for _, t := range b.transports {
		if res, err = t.send(a); !errors.Is(err, errUnsuitable) {
			break
		}
	}
	return res, err
}

// close closes the idle connections of all transports, and each of the others when its response ends.
func (b *backend) close() {
	for _, t := range b.transports {
		t.close()
	}
}

// dialError is a failure to connect, so the app cannot have seen any of the request.
type dialError struct{ error }

func (e dialError) Unwrap() error { return e.error }

// Dial connects to a target, and then calls the target's Vouch, if it has one, to confirm the
// connection. It gives up when ctx ends, when the target's context ends, or after dialTimeout.
func Dial(ctx context.Context, network string, target *watcher.Target) (conn net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	// A stopped container's address does not refuse a connection. It never responds.
	defer context.AfterFunc(target.Context, cancel)()
	if target.Dial != nil {
		conn, err = target.Dial(ctx)
	} else {
		conn, err = new(net.Dialer).DialContext(ctx, network, target.Address)
	}
	if err == nil && target.Vouch != nil {
		if err = target.Vouch(ctx); err != nil {
			conn.Close()
		}
	}
	if err != nil {
		return nil, dialError{err}
	}
	return conn, nil
}
