package proxy

import (
	"context"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"

	"dormouse/watcher"
)

// statusClientGone is nginx's status for a client that left before its answer.
const statusClientGone = 499

// exchange is one HTTP request on its way through the proxy. It stands in for
// the ResponseWriter, to keep net/http from adding to the app's answer or
// holding any of it back.
type exchange struct {
	http.ResponseWriter
	proxy    *Proxy
	request  *http.Request
	settings *Settings
	route    *Route
	origin   origin
	visit    watcher.HTTPVisit
	guardState
	attempts int
	repeated bool // the app may have seen the request twice
	fresh    bool // it is to go on a new connection

	// hops counts the nodes that have passed it on, and relayed is whom we have asked, if we do.
	hops    int
	relayed Owner
	search  search
	stale   bool // the node that was taken for the owner is not

	// trailerNames are those that the client has announced.
	trailerNames []string

	upload   *upload // nil unless the request has a body
	status   int
	unsent   int64 // of a body whose length is known
	upgraded bool  // the connection has left net/http
	// answering is set once the app's answer is being passed on.
	answering atomic.Bool
	// activity is that of both bodies.
	activity
}

func (x *exchange) WriteHeader(status int) {
	r := x.request
	if status < http.StatusOK {
		x.inform(status)
		return
	}
	x.status = status
	h := x.Header()
	if !x.answering.Load() {
		x.changeAnswer(h, true)
		hurry(x.ResponseWriter, r)
	}
	if h["Content-Type"] == nil {
		h["Content-Type"] = nil // or net/http would guess one
	}
	if length := h["Content-Length"]; len(length) == 1 {
		x.unsent, _ = strconv.ParseInt(length[0], 10, 64)
	}
	if h["Trailer"] != nil && r.Proto == "HTTP/1.1" && r.Method != http.MethodHead {
		delete(h, "Content-Length") // only a chunked body can have trailers
	}
	uploading := x.uploading()
	// After an upload that is cut short, the next request's first byte may never be found.
	if uploading && r.ProtoMajor == 1 || x.proxy.leaving.Load() {
		h.Set("Connection", "close")
	}
	x.ResponseWriter.WriteHeader(status)
	if uploading && x.unsent > 0 {
		// The body may wait for the upload, and the upload for these headers.
		x.flush()
	}
}

// inform passes on a 1xx.
func (x *exchange) inform(status int) {
	switch {
	case !x.request.ProtoAtLeast(1, 1): // such a client would take it for the answer
	case status != http.StatusContinue:
		x.ResponseWriter.WriteHeader(status)
	case x.upload != nil && x.request.ProtoMajor == 1:
		// The server sends a 100 of its own at the first read: in HTTP/2 always,
		// and here unless we have.
		x.upload.invited.Do(func() { x.ResponseWriter.WriteHeader(status) })
	}
}

// Write sends each part of a body of known length as it comes.
func (x *exchange) Write(p []byte) (int, error) {
	if x.status == 0 {
		x.WriteHeader(http.StatusOK)
	}
	x.touch()
	n, err := x.ResponseWriter.Write(p)
	x.touch()
	// The last part goes out as the handler ends, unless an upload delays that.
	if x.unsent -= int64(n); err == nil && (x.unsent > 0 || x.unsent == 0 && x.uploading()) {
		err = http.NewResponseController(x.ResponseWriter).Flush()
	}
	return n, err
}

func (x *exchange) flush() {
	_ = http.NewResponseController(x.ResponseWriter).Flush() // if the client has left, the next write says so
}

type connKey struct{}

func withConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// onSocket reports whether a body goes to the client's socket just as it is, so that the kernel can copy it.
func (x *exchange) onSocket() bool {
	_, plain := x.request.Context().Value(connKey{}).(*net.TCPConn)
	return plain && x.request.ProtoMajor == 1
}

// Unwrap serves http.ResponseController.
func (x *exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

func (x *exchange) finish() {
	if x.uploading() && x.request.ProtoMajor == 1 && !x.upgraded {
		// net/http waits for more of the body before it hangs up, and first lifts any deadline.
		hangUpAfter(x.request.Context(), clientPatience)
	}
	if x.proxy.answered == nil || x.hops > 0 { // the first node counts it
		return
	}
	service := ""
	if x.route != nil {
		service = x.route.ServiceName
	}
	if x.status == 0 {
		x.status = statusClientGone
	}
	x.proxy.answered(service, x.status)
}
