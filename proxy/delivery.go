package proxy

import (
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"sync"
	"sync/atomic"
)

// delivery is one attempt to get a request to the app.
type delivery struct {
	request http.Request
	url     url.URL // the request's
	// client is sent the answers that come before the final one.
	client http.ResponseWriter
	// fresh asks the pool for a new connection, and reused is set if it gave a kept one.
	fresh, reused bool
	// These tell how far it got. Errors do not, and differ between versions of HTTP.
	connected, answered atomic.Bool
}

// inform passes on a 1xx.
func (d *delivery) inform(status int, header http.Header) {
	maps.Copy(d.client.Header(), header)
	d.client.WriteHeader(status)
	clear(d.client.Header())
}

// through makes the delivery with a standard transport.
func (d *delivery) through(transport http.RoundTripper) (*http.Response, error) {
	// The transport's goroutines may outlast the round trip, and must then leave the client alone.
	var mu sync.Mutex
	over := false
	defer func() {
		mu.Lock()
		defer mu.Unlock()
		over = true
	}()
	return transport.RoundTrip(d.request.WithContext(httptrace.WithClientTrace(d.request.Context(), &httptrace.ClientTrace{
		GotConn:              func(httptrace.GotConnInfo) { d.connected.Store(true) },
		GotFirstResponseByte: func() { d.answered.Store(true) },
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			mu.Lock()
			defer mu.Unlock()
			if !over {
				d.inform(status, http.Header(header))
			}
			return nil
		},
	})))
}
