package proxy

import (
	"context"
	"net/http"
	"time"
)

// resetWait is how long an exchange that is cut off may take to end, before its connection is closed.
const resetWait = 5 * time.Second

// limitTo cuts the exchange off if tenure ends before lift is called.
func (x *exchange) limitTo(tenure context.Context) (lift func()) {
	outer := x.request.Context()
	ctx, cancel := context.WithCancel(outer)
	x.request = x.request.WithContext(ctx)

	cut := make(chan *time.Timer, 1)
	stop := context.AfterFunc(tenure, func() {
		// HTTP/2 ends a stream by a write, which a client that reads nothing at all holds up.
		defer func() { cut <- hangUpAfter(outer, resetWait) }()
		cancel()
		// That frees only the app's side. A client that has stopped sending or
		// reading would keep the lease for as long as it liked.
		client := http.NewResponseController(x.ResponseWriter)
		if x.uploading() {
			_ = client.SetReadDeadline(time.Now()) // it may have left
		}
		if x.answering.Load() {
			_ = client.SetWriteDeadline(time.Now())
		}
	})
	return func() {
		if !stop() {
			(<-cut).Stop() // the ResponseWriter must not be used once the handler has returned
		}
		cancel()
		x.request = x.request.WithContext(outer)
	}
}
