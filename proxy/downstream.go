package proxy

import (
	"context"
	"maps"
	"math"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/netutil"
	"dormouse/proxy/internal/upstream"
	"dormouse/proxy/internal/uri"
	"dormouse/web"
)

// downstream is the client's side of one HTTP request: the request with its body, and the response. It wraps
// the ResponseWriter, to keep net/http from adding to the app's response or delaying any part of it.
type downstream struct {
	http.ResponseWriter
	proxy       *Proxy
	request     guard.Request
	loadingPage *web.Template
	// upload is nil until the reading of the request's body is about to begin, and for a request without a body.
	upload *upload
	// announcedTrailers is a copy of the request's Trailer from before its body was read, since reading writes to that map.
	announcedTrailers http.Header

	// status is zero until the final response has begun.
	status int
	// written counts the bytes of the response's body, and length is its Content-Length, or zero if that is not known.
	written, length int64
	// upgraded is set once the connection has been hijacked from net/http.
	upgraded bool
	// forwarding is set once the app's response is being passed on.
	forwarding atomic.Bool
	// activity records when either body last made progress.
	activity
}

// WriteHeader passes on a 1xx response, or begins the final one. A response of the proxy's own first gets the route's header
// changes, and deadlines for the client. It adds "Connection: close" during an HTTP/1 upload, and after [Proxy.Leave].
func (c *downstream) WriteHeader(status int) {
	if status < http.StatusOK {
		c.writeInformationalHeader(status)
		return
	}
	r, h := c.request.Request, c.Header()
	c.status = status
	if !c.forwarding.Load() {
		c.editOwnHeader(h)
		setClientDeadlines(c.ResponseWriter, r)
	}
	if h["Content-Type"] == nil {
		h["Content-Type"] = nil // or net/http would guess one
	}
	if length := h["Content-Length"]; len(length) == 1 {
		c.length, _ = strconv.ParseInt(length[0], 10, 64)
	}
	if h["Trailer"] != nil && r.Proto == "HTTP/1.1" && r.Method != http.MethodHead {
		delete(h, "Content-Length") // only a chunked body can have trailers
	}
	uploading := c.uploading()
	// After an upload that is cut short, the next request's first byte may never be found.
	if uploading && r.ProtoMajor == 1 || c.proxy.leaving.Load() {
		h.Set("Connection", "close")
	}
	c.ResponseWriter.WriteHeader(status)
	if uploading && c.length > 0 {
		// The app's body may wait for the upload, and the upload for these headers.
		c.flush()
	}
}

// writeInformationalHeader sends a 1xx response, except to an HTTP/1.0 client. It sends "100 Continue" only
// for an HTTP/1 request with a body, and only if the client has not had one.
func (c *downstream) writeInformationalHeader(status int) {
	switch {
	case !c.request.ProtoAtLeast(1, 1): // such a client would take it for the final response
	case status != http.StatusContinue:
		c.ResponseWriter.WriteHeader(status)
	case c.upload != nil && c.request.ProtoMajor == 1:
		// The server sends a 100 of its own at the first read: in HTTP/2 always, and in HTTP/1 unless we have sent one.
		c.upload.continueOnce.Do(func() { c.ResponseWriter.WriteHeader(status) })
	}
}

// editOwnHeader applies the route's header changes to a response of the
// proxy's own, except that the response keeps the headers that it needs to work.
func (c *downstream) editOwnHeader(h http.Header) {
	if h.Get("Cache-Control") == "no-store" {
		defer enforceNoStore(h) // last, to undo the route's changes
	}
	for _, name := range [...]string{"Cache-Control", "Content-Security-Policy", "Content-Type", "Content-Encoding", "Www-Authenticate", "Location"} {
		defer func(kept []string) { h[name] = kept }(h[name])
	}
	c.request.EditResponse(h)
}

// enforceNoStore keeps a response of the proxy's own out of the caches that ignore
// "Cache-Control: no-store". If it were stored, it would be shown in place of the app.
func enforceNoStore(h http.Header) {
	// A service worker's cache ignores Cache-Control, and a proxy can be told to. Both refuse "Vary: *".
	h.Set("Vary", "*")
	// A route's header changes may have added these for the app's responses. CDNs rank them above Cache-Control.
	maps.DeleteFunc(h, func(name string, _ []string) bool {
		return name == "Expires" || name == "X-Accel-Expires" || name == "Surrogate-Control" || name == "Edge-Control" ||
			strings.HasSuffix(name, "-Cache-Control") // CDN-Cache-Control and its vendors' forms (RFC 9213)
	})
}

// Write writes and counts a part of the response's body, after a 200 if no response has begun. If the body's
// length is known, it flushes each part but the last, and the last too while the client is uploading.
func (c *downstream) Write(p []byte) (int, error) {
	if c.status == 0 {
		c.WriteHeader(http.StatusOK)
	}
	c.touch()
	n, err := c.ResponseWriter.Write(p) //nolint:gosec // the body is the app's, or one of our own pages, which are escaped
	c.touch()
	c.written += int64(n)
	// The last part is flushed when the handler returns, unless an upload delays that.
	if err == nil && (c.written < c.length || c.written == c.length && c.uploading()) {
		err = http.NewResponseController(c.ResponseWriter).Flush()
	}
	return n, err
}

// flush sends the client whatever of the response has been buffered.
func (c *downstream) flush() {
	_ = http.NewResponseController(c.ResponseWriter).Flush() // if the client has left, the next write says so
}

// Unwrap returns the wrapped ResponseWriter, for [http.ResponseController].
func (c *downstream) Unwrap() http.ResponseWriter { return c.ResponseWriter }

// refuse responds in the app's place. It sends the refusal's Body if there is one, and otherwise a page to a
// browser, and the refusal's JSON or else its Detail to other clients.
func (c *downstream) refuse(refusal *guard.Refusal) {
	r, h, body := c.request.Request, c.Header(), refusal.Body
	if refusal.RetryAfter > 0 {
		h.Set("Retry-After", strconv.Itoa(int(math.Ceil(refusal.RetryAfter.Seconds()))))
	}
	maps.Copy(h, refusal.Header)
	switch {
	case body != nil:
	case guard.IsNavigation(r):
		retry := refusal.Status >= http.StatusInternalServerError && r.Method == http.MethodGet
		web.Problem{Host: uri.HostName(r.Host), Status: refusal.Status, Title: refusal.Title, Detail: refusal.Detail, Retry: retry}.Serve(c)
		return
	case refusal.JSON != nil:
		h.Set("Cache-Control", "no-store")
		h.Set("Content-Type", "application/json")
		body = refusal.JSON
	default:
		h.Set("Cache-Control", "no-store")
		http.Error(c, refusal.Detail, refusal.Status)
		return
	}
	c.WriteHeader(refusal.Status)
	_, _ = c.Write(body) // the client may have left
}

// requester identifies the client, to find the upstream connections that it has signed in. It marks the client's connection
// as shared by several people if that is not HTTP/1, or if the request seems to have come through a proxy.
func (c *downstream) requester() upstream.Requester {
	r := &c.request
	from := requesterOf(r.Request)
	// These headers need no trust: a client that forges one only has to sign in more often.
	forwarded := r.Header["X-Forwarded-For"] != nil || r.Header["X-Real-Ip"] != nil || r.Header["Forwarded"] != nil || r.Header["Via"] != nil
	if r.ProtoMajor != 1 || forwarded || r.ViaProxy || r.Settings.Proxies.From.Contains(netutil.AddrOf(r.RemoteAddr)) {
		from.Shared, from.Address = true, r.Client
	}
	return from
}

// requesterOf identifies the client of r on the assumption that nobody else uses its connection.
func requesterOf(r *http.Request) upstream.Requester {
	return upstream.Requester{Conn: connOf(r.Context()), RemoteAddr: r.RemoteAddr}
}

type connKey struct{}

// withConn returns a context from which [connOf] gets conn.
func withConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// connOf returns the client connection of the request that ctx belongs to, or nil if the server has not provided it.
func connOf(ctx context.Context) net.Conn {
	conn, _ := ctx.Value(connKey{}).(net.Conn)
	return conn
}
