package proxy

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/backendtls"
	"dormouse/watcher"
)

const (
	dialTimeout = 10 * time.Second
	// maxAttempts bounds how often one client is sent on to the app.
	maxAttempts = 8
	// idleConnTimeout is under most apps' keep-alive, so that an app seldom closes a connection as we
	// reuse it. A request that could not be sent again after that has a [reuseLimit] too.
	idleConnTimeout      = 1500 * time.Millisecond
	maxIdleConns         = 1024
	continueTimeout      = time.Second
	maxAnswerHeaderBytes = 10 << 20
	copyBufferSize       = 32 << 10
)

// dialError is a failure before the app can have seen anything.
type dialError struct{ error }

func (e dialError) Unwrap() error { return e.error }

func dial(ctx context.Context, network string, target *watcher.Target) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	// A stopped container's address does not refuse, it just never answers.
	defer context.AfterFunc(target.Context, cancel)()
	var conn net.Conn
	var err error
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

// backend holds the HTTP connections to one target, and lasts as long. So a
// sleeping service has none, and none outlives its address.
type backend struct {
	route  *config.Route
	target *watcher.Target
	// pool is nil unless the app speaks plain HTTP/1.1, on a socket of our own dialling.
	pool     *pool
	requests *http.Transport
	// upgrades speaks HTTP/1.1, the only version that has them.
	upgrades *http.Transport
	// reuse is nil if any idle connection will do for any request.
	reuse *reuseLimit
}

func (p *Proxy) backend(route *Route, target *watcher.Target) *backend {
	if b, known := p.backends.Load(target); known {
		return b
	}
	b, known := p.backends.LoadOrCompute(target, func() (*backend, bool) { return newBackend(route, target), false })
	if !known {
		context.AfterFunc(target.Context, func() {
			p.backends.Delete(target)
			b.close()
		})
	}
	return b
}

func newBackend(route *Route, target *watcher.Target) *backend {
	b := &backend{route: route.Route, target: target}
	b.requests, b.upgrades = b.newTransport(route.mayBeHTTP2()), b.newTransport(false)
	if !route.toPeer { // a node keeps idle connections far longer than we do
		b.reuse = newReuseLimit()
	}
	if !route.mayBeHTTP2() && target.Dial == nil {
		b.pool = &pool{target: target, headerTimeout: route.ResponseHeaderTimeout}
	}
	return b
}

// newTransport returns one that speaks HTTP/1.1, or with http2 whatever the route's scheme allows.
func (b *backend) newTransport(http2 bool) *http.Transport {
	t := &http.Transport{
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			conn, err := dial(ctx, network, b.target)
			if err != nil {
				return nil, err
			}
			return &reusableConn{Conn: &patientConn{Conn: conn, closed: make(chan struct{})}}, nil
		},
		TLSClientConfig:        backendtls.Config(b.route.TLS),
		TLSHandshakeTimeout:    dialTimeout,
		ResponseHeaderTimeout:  b.route.ResponseHeaderTimeout,
		ExpectContinueTimeout:  continueTimeout,
		IdleConnTimeout:        idleConnTimeout,
		MaxIdleConnsPerHost:    maxIdleConns,
		MaxResponseHeaderBytes: maxAnswerHeaderBytes,
		DisableCompression:     true,
		Protocols:              new(http.Protocols),
	}
	h2c := http2 && b.route.Scheme == config.H2C
	t.Protocols.SetHTTP1(!h2c)
	t.Protocols.SetHTTP2(http2 && b.route.Scheme == config.HTTPS)
	t.Protocols.SetUnencryptedHTTP2(h2c)
	return t
}

// newOutsideTransport returns one for auth servers that have no route.
func newOutsideTransport(http2 bool) *http.Transport {
	return &http.Transport{
		TLSClientConfig:     backendtls.Config(config.BackendTLS{}),
		ForceAttemptHTTP2:   http2,
		IdleConnTimeout:     idleConnTimeout,
		MaxIdleConnsPerHost: maxIdleConns,
		DisableCompression:  true,
	}
}

func (b *backend) close() {
	if b.pool != nil {
		b.pool.close()
	}
	b.requests.CloseIdleConnections()
	b.upgrades.CloseIdleConnections()
}

func (b *backend) deliver(d *delivery) (*http.Response, error) {
	if b.pool != nil {
		if res, err := b.pool.deliver(d); !errors.Is(err, errUnsure) {
			return res, err
		}
	}
	res, err := d.through(b)
	if d.discarded {
		b.requests.CloseIdleConnections() // the transport picks the newest, so the others are older still
	}
	return res, err
}

func (b *backend) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Header["Upgrade"] != nil {
		return b.upgrades.RoundTrip(r)
	}
	return b.requests.RoundTrip(r)
}

type bufferPool struct{ pool sync.Pool }

func (b *bufferPool) get() []byte {
	if buffer, ok := b.pool.Get().(*[copyBufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, copyBufferSize)
}

func (b *bufferPool) put(buffer []byte) { b.pool.Put((*[copyBufferSize]byte)(buffer)) }

// addrOf returns the IP of host:port, or the zero one, which no guard admits.
func addrOf(address string) netip.Addr {
	parsed, _ := netip.ParseAddrPort(address)
	return parsed.Addr().Unmap()
}
