package proxy

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"sync"
	"sync/atomic"
	"time"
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
	// body is nil unless the request has one.
	body *lentBody
	// reuse, if set, keeps the request off a connection that has been idle for too long.
	// discarded is set if it was given such a one, on which nothing has been sent.
	reuse     *reuseLimit
	discarded bool
}

// takeBodyBack keeps the transport from reading any more of the client's body.
func (d *delivery) takeBodyBack() {
	if d.body != nil {
		d.body.Close()
	}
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

	// abandon keeps the transport from trying another connection with a body that has been taken back.
	// Otherwise ctx has to outlast the response's body, and ends with the request.
	ctx, abandon := context.WithCancel(d.request.Context())
	d.discarded = false
	use := connUse{limit: d.reuse, began: time.Now()}
	defer use.end()
	res, err := transport.RoundTrip(d.request.WithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) { // called on this goroutine, before anything is written
			if use.admit(info) {
				d.connected.Store(true)
				return
			}
			d.discarded = true
			d.takeBodyBack()
			abandon()
		},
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
	if d.discarded {
		if err == nil { // the app's farewell, such as a 408
			res.Body.Close()
		}
		d.answered.Store(false)
		return nil, errDiscarded
	}
	if err != nil && !d.answered.Load() && ctx.Err() == nil && !isTimeout(err) {
		use.sawHangUp()
	}
	return res, err
}
