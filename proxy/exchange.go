package proxy

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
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
	route    *Route
	attempts int

	upload   *upload // nil unless an HTTP/1 request has a body
	informed bool    // a 1xx has been passed on
	status   int
	unsent   int64 // of a body whose length is known
	hijacked bool
}

// upload notes when a request's body has been read to its end.
type upload struct {
	io.ReadCloser
	done atomic.Bool
}

func (u *upload) Read(p []byte) (int, error) {
	n, err := u.ReadCloser.Read(p)
	if errors.Is(err, io.EOF) {
		u.done.Store(true)
	}
	return n, err
}

// beginUpload lets the app answer while the client is still sending, which
// net/http's HTTP/1 server would otherwise meet by discarding the body.
func (x *exchange) beginUpload() {
	r := x.request
	if x.upload != nil || r.ContentLength == 0 || r.ProtoMajor != 1 {
		return
	}
	if http.NewResponseController(x.ResponseWriter).EnableFullDuplex() == nil {
		x.upload = &upload{ReadCloser: r.Body}
		x.request = r.WithContext(r.Context()) // the server inspects the original's body
		x.request.Body = x.upload
	}
}

func (x *exchange) WriteHeader(status int) {
	if status < http.StatusOK {
		x.informed = true
		x.ResponseWriter.WriteHeader(status)
		return
	}
	x.status = status
	h := x.Header()
	if h["Content-Type"] == nil {
		h["Content-Type"] = nil // or net/http would guess one
	}
	if length := h["Content-Length"]; len(length) == 1 {
		x.unsent, _ = strconv.ParseInt(length[0], 10, 64)
	}
	if x.upload != nil && !x.upload.done.Load() {
		h.Set("Connection", "close") // the next request's first byte may never be found
	}
	x.ResponseWriter.WriteHeader(status)
}

// Write sends each part of a body as it comes. ReverseProxy does that only
// where the length is unknown.
func (x *exchange) Write(p []byte) (int, error) {
	if x.status == 0 {
		x.WriteHeader(http.StatusOK)
	}
	n, err := x.ResponseWriter.Write(p)
	if x.unsent -= int64(n); x.unsent > 0 && err == nil {
		err = http.NewResponseController(x.ResponseWriter).Flush()
	}
	return n, err
}

// Unwrap serves http.ResponseController.
func (x *exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

// Hijack hands an upgraded connection to ReverseProxy, which closes it.
func (x *exchange) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if err := context.Cause(x.proxy.alive); err != nil {
		return nil, nil, err
	}
	// Shutdown no longer sees the connection after this, so count it first.
	x.proxy.working.Add(1)
	x.hijacked = true
	raw, buffered, err := http.NewResponseController(x.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	x.status = http.StatusSwitchingProtocols

	var conn net.Conn = &upgradedConn{raw, buffered.Reader}
	if limit := x.route.MaxSilence; limit > 0 {
		conn = watchSilence(conn, limit, func() { raw.Close() })
	}
	// The request's context ends with the handler, or when the drain runs out.
	context.AfterFunc(x.request.Context(), func() { raw.Close() })
	return conn, buffered, nil
}

// upgradedConn begins with what the client sent on the heels of its handshake.
type upgradedConn struct {
	net.Conn
	early *bufio.Reader
}

func (c *upgradedConn) Read(p []byte) (int, error) {
	if c.early.Buffered() > 0 {
		return c.early.Read(p)
	}
	return c.Conn.Read(p)
}

func (c *upgradedConn) CloseWrite() error { return closeWrite(c.Conn) }

func (x *exchange) finish() {
	if x.hijacked {
		defer x.proxy.working.Done()
	}
	if x.proxy.answered == nil {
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
