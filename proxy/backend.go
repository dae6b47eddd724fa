package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

const (
	dialTimeout = 10 * time.Second
	// maxAttempts bounds how often one client is sent on to the app.
	maxAttempts = 8
	// idleConnTimeout is under the shortest keep-alive in common use (gunicorn's
	// two seconds), so that the app does not close a connection as we reuse it.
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
	// pool is nil unless the app speaks plain HTTP/1.1, on a socket of our own dialling.
	pool     *pool
	requests *http.Transport
	// upgrades speaks HTTP/1.1, the only version that has them.
	upgrades *http.Transport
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
	transport := func(http1, http2, h2c bool) *http.Transport {
		t := &http.Transport{
			DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
				conn, err := dial(ctx, network, target)
				if err != nil {
					return nil, err
				}
				return &patientConn{Conn: conn, closed: make(chan struct{})}, nil
			},
			TLSClientConfig: &tls.Config{
				InsecureSkipVerify: route.TLS.SkipVerify, //nolint:gosec // the operator's choice
				ServerName:         route.TLS.ServerName,
				RootCAs:            route.TLS.Roots,
			},
			TLSHandshakeTimeout:    dialTimeout,
			ResponseHeaderTimeout:  route.ResponseHeaderTimeout,
			ExpectContinueTimeout:  continueTimeout,
			IdleConnTimeout:        idleConnTimeout,
			MaxIdleConnsPerHost:    maxIdleConns,
			MaxResponseHeaderBytes: maxAnswerHeaderBytes,
			DisableCompression:     true,
			Protocols:              new(http.Protocols),
		}
		t.Protocols.SetHTTP1(http1)
		t.Protocols.SetHTTP2(http2)
		t.Protocols.SetUnencryptedHTTP2(h2c)
		return t
	}
	h2c := route.Scheme == config.H2C
	b := &backend{
		requests: transport(!h2c, route.Scheme == config.HTTPS, h2c),
		upgrades: transport(true, false, false),
	}
	if !route.mayBeHTTP2() && target.Dial == nil {
		b.pool = &pool{target: target, headerTimeout: route.ResponseHeaderTimeout}
	}
	return b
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
	return d.through(b)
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
