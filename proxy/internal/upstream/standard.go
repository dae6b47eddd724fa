package upstream

import (
	"context"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/backendtls"
	"dormouse/proxy/internal/netutil"
)

const (
	// ContinueTimeout is how long HTTP clients usually wait for "100 Continue" before they send their body anyway.
	ContinueTimeout = time.Second
	// earlyResponseTimeout is how long it may take to read the response of an app that has closed its connection.
	earlyResponseTimeout = time.Second
)

// standardTransport is the [transport] that uses net/http's Transport. It suits every request.
type standardTransport struct {
	// upgrades speaks HTTP/1.1, the only version that has upgrades, and requests carries everything else.
	requests, upgrades *http.Transport
}

// send sends the attempt's request, by HTTP/1.1 if it asks for an upgrade. If it is given a connection that has
// been idle for too long, it fails with [errDiscarded], and closes the idle connections of t.requests.
func (t *standardTransport) send(a *Attempt) (*http.Response, error) {
	via := t.requests
	if a.Request.Header["Upgrade"] != nil {
		via = t.upgrades
	}
	res, err := a.roundTrip(via)
	if a.discarded {
		t.requests.CloseIdleConnections() // net/http picks the newest connection, so the others are older still
	}
	return res, err
}

func (t *standardTransport) close() {
	t.requests.CloseIdleConnections()
	t.upgrades.CloseIdleConnections()
}

// newHTTPTransport returns a transport that dials the destination. It speaks
// HTTP/2 if allowHTTP2 is set and the route's scheme allows it, and otherwise HTTP/1.1.
func newHTTPTransport(to Destination, allowHTTP2 bool) *http.Transport {
	t := &http.Transport{
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			conn, err := Dial(ctx, network, to.Target)
			if err != nil {
				return nil, err
			}
			return &reusableConn{Conn: &lateWriteErrorConn{Conn: conn, closed: make(chan struct{})}}, nil
		},
		TLSClientConfig:        backendtls.Config(to.Route.TLS),
		TLSHandshakeTimeout:    dialTimeout,
		ResponseHeaderTimeout:  to.Route.ResponseHeaderTimeout,
		ExpectContinueTimeout:  ContinueTimeout,
		IdleConnTimeout:        IdleConnTimeout,
		MaxIdleConnsPerHost:    maxIdleConns,
		MaxResponseHeaderBytes: maxResponseHeaderBytes,
		DisableCompression:     true,
		Protocols:              new(http.Protocols),
	}
	h2c := allowHTTP2 && to.Route.Scheme == config.H2C
	t.Protocols.SetHTTP1(!h2c)
	t.Protocols.SetHTTP2(allowHTTP2 && to.Route.Scheme == config.HTTPS)
	t.Protocols.SetUnencryptedHTTP2(h2c)
	return t
}

// newExternalTransport returns a transport for the auth servers that have no route.
func newExternalTransport(allowHTTP2 bool) *http.Transport {
	return &http.Transport{
		TLSClientConfig:     backendtls.Config(config.BackendTLS{}),
		ForceAttemptHTTP2:   allowHTTP2,
		IdleConnTimeout:     IdleConnTimeout,
		MaxIdleConnsPerHost: maxIdleConns,
		DisableCompression:  true,
	}
}

// roundTrip sends the request with transport, records in a how far it gets, and passes 1xx responses on. If the connection has
// been idle for longer than a.reuse allows, it sends nothing, sets a.discarded and fails with [errDiscarded].
func (a *Attempt) roundTrip(transport http.RoundTripper) (*http.Response, error) {
	// The transport's goroutines may outlast the round trip, and must not write to the client then.
	var mu sync.Mutex
	over := false
	defer func() {
		mu.Lock()
		defer mu.Unlock()
		over = true
	}()

	// abandon keeps the transport from trying another connection with a body that has been released.
	// Otherwise ctx has to outlast the response's body, and it ends with the request.
	ctx, abandon := context.WithCancel(a.Request.Context())
	a.discarded = false
	use := connUse{limit: a.reuse, began: time.Now()}
	defer use.end()
	res, err := transport.RoundTrip(a.Request.WithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) { // called on this goroutine, before anything is written
			if use.begin(info) {
				a.connected.Store(true)
				return
			}
			a.discarded = true
			a.ReleaseBody()
			abandon()
		},
		GotFirstResponseByte: func() { a.responded.Store(true) },
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			mu.Lock()
			defer mu.Unlock()
			if !over {
				a.Downstream.WriteInformational(status, http.Header(header))
			}
			return nil
		},
	})))
	if a.discarded {
		if err == nil { // the app sent something, such as a 408, as it closed the idle connection
			res.Body.Close()
		}
		a.responded.Store(false)
		return nil, errDiscarded
	}
	if err != nil && !a.responded.Load() && ctx.Err() == nil && !netutil.IsTimeout(err) {
		use.recordLostRequest()
	}
	return res, err
}

// lateWriteErrorConn delays a write error until the transport has finished reading, and has closed
// the connection. An app may refuse an upload and close its end, and the transport would then
// report the broken pipe in place of the response that the app has sent.
type lateWriteErrorConn struct {
	net.Conn
	closed chan struct{}
	once   sync.Once
}

// Write writes p. If that fails, it returns only when the connection has been closed, or after earlyResponseTimeout.
func (c *lateWriteErrorConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		select {
		case <-c.closed:
		case <-time.After(earlyResponseTimeout):
		}
	}
	return n, err
}

func (c *lateWriteErrorConn) CloseWrite() error { return netutil.CloseWrite(c.Conn) }

func (c *lateWriteErrorConn) Close() error {
	c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}
