package proxy

import (
	"context"
	"net/http"
	"time"
)

const (
	// clientStallTimeout is how long a client may stall while no app waits for it, and so no app's limits apply.
	clientStallTimeout = 30 * time.Second
	// cutOffTimeout is how long a request that is cut off may take to end, before its connection is closed.
	cutOffTimeout = 5 * time.Second
)

// setClientDeadlines gives a client clientStallTimeout to finish its body, which net/http waits for, and as long again to read a
// response of the proxy's own. It sets no read deadline if there is no body, or if the body has become an [upload].
func setClientDeadlines(w http.ResponseWriter, r *http.Request) {
	client, deadline := http.NewResponseController(w), time.Now().Add(clientStallTimeout)
	// For a body that an app has been sent, closeIfUploading sets the limit.
	if _, sent := r.Body.(*upload); r.ContentLength != 0 && !sent {
		_ = client.SetReadDeadline(deadline) // the client may have left
		deadline = deadline.Add(clientStallTimeout)
	}
	_ = client.SetWriteDeadline(deadline)
}

// closeIfUploading schedules the closing of an HTTP/1 connection whose client is still sending its body when
// the handler returns. net/http would wait for more of that body before it closes, and first lifts any deadline.
func (c *downstream) closeIfUploading() {
	if c.uploading() && c.request.ProtoMajor == 1 && !c.upgraded {
		closeConnAfter(c.request.Context(), clientStallTimeout)
	}
}

// closeConnAfter closes the client connection of the request that ctx belongs to after delay, unless the timer is stopped.
func closeConnAfter(ctx context.Context, delay time.Duration) *time.Timer {
	conn := connOf(ctx)
	return time.AfterFunc(delay, func() {
		if conn != nil {
			conn.Close()
		}
	})
}

// cutOffWhenDone cancels the request, and interrupts its reads and writes, if cutOff ends before stop is called. If stop has still
// not been called cutOffTimeout later, it closes the client's connection. The request has a derived context until stop.
func (c *downstream) cutOffWhenDone(cutOff context.Context) (stop func()) {
	outer := c.request.Context()
	ctx, cancel := context.WithCancel(outer)
	c.request.Request = c.request.WithContext(ctx)

	closing := make(chan *time.Timer, 1)
	stopWatching := context.AfterFunc(cutOff, func() {
		// HTTP/2 ends a stream by a write, which blocks if the client reads nothing at all.
		defer func() { closing <- closeConnAfter(outer, cutOffTimeout) }()
		cancel()
		// Cancelling frees only the app's side. A client that has stopped sending
		// or reading would keep the lease for as long as it liked.
		client := http.NewResponseController(c.ResponseWriter)
		if c.uploading() {
			_ = client.SetReadDeadline(time.Now()) // the client may have left
		}
		if c.forwarding.Load() {
			_ = client.SetWriteDeadline(time.Now())
		}
	})
	return func() {
		if !stopWatching() {
			(<-closing).Stop() // this waits, since the ResponseWriter must not be used once the handler has returned
		}
		cancel()
		c.request.Request = c.request.WithContext(outer)
	}
}
