package proxy

import (
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/textproto"
	"net/url"
	"slices"
	"strings"

	"dormouse/proxy/internal/upstream"
)

// forwarder makes one attempt to pass a request to an app or a peer, and to pass the response back.
type forwarder struct {
	client *downstream
	// route is the request's own route, or the route of the peer that it is relayed to.
	route   *Route
	attempt upstream.Attempt
	// url is the URL of attempt.Request. Having it here saves an allocation.
	url url.URL
}

// Requester identifies the client. For a request that is relayed, the peer decides whether the client's connection is shared.
func (f *forwarder) Requester() upstream.Requester {
	if f.route.isPeer {
		return requesterOf(f.client.request.Request)
	}
	return f.client.requester()
}

// WriteInformational passes a 1xx response on to the client.
func (f *forwarder) WriteInformational(status int, header http.Header) {
	maps.Copy(f.client.Header(), header)
	f.client.WriteHeader(status)
	clear(f.client.Header())
}

// copyResponse passes res on to the client, and closes its body. It returns an error if the request has
// been cut off before the response begins. If the body fails later, it panics with [http.ErrAbortHandler].
func (f *forwarder) copyResponse(res *http.Response) error {
	defer res.Body.Close()
	removeHopByHopHeaders(res.Header)
	if err := f.copyHeader(res); err != nil {
		return err
	}
	c, announced := f.client, len(res.Trailer)
	if announced > 0 {
		c.Header().Add("Trailer", strings.Join(slices.Sorted(maps.Keys(res.Trailer)), ", "))
	}
	c.WriteHeader(res.StatusCode)
	if err := f.copyBody(res); err != nil {
		c.flush()
		panic(http.ErrAbortHandler) // so that the client sees that the response is incomplete
	}
	f.copyTrailers(res.Trailer, announced)
	return nil
}

// copyHeader applies the route's changes to the headers of res, marks the client as forwarding, and makes them the headers of
// the client's response, without sending them. It fails if the request has been cut off or the client has left.
func (f *forwarder) copyHeader(res *http.Response) error {
	c := f.client
	c.request.EditResponse(res.Header)
	if c.request.Header["Upgrade"] != nil { // even a refused upgrade may name the versions that the app speaks
		respellWebSocketHeaders(res.Header)
	}
	c.touch()
	c.forwarding.Store(true) // before the check, so that either the check sees a cut-off or the cut-off sees this
	if err := c.request.Context().Err(); err != nil {
		return err
	}
	maps.Copy(c.Header(), res.Header)
	return nil
}

// copyBody passes the body of res on, and flushes what it has before each wait for the app. It fails if the body
// breaks off. A failed write to the client ends the copying without an error, except during a splice.
func (f *forwarder) copyBody(res *http.Response) error {
	if res.Body == http.NoBody {
		return nil
	}
	c := f.client
	flushEachPart := res.ContentLength < 0 // Write flushes a body of known length itself
	if body, ok := res.Body.(*upstream.PooledBody); ok {
		if f.maySplice(res) {
			spliced, err := body.Splice(c, c.ResponseWriter)
			c.written += spliced
			return err
		}
		if flushEachPart {
			// This body knows when it has to wait, so data that arrived in one piece leaves in one piece.
			body.BeforeWait(c.flush)
			flushEachPart = false
		}
	}

	buffer := c.proxy.buffers.Get()
	defer c.proxy.buffers.Put(buffer)
	for {
		if flushEachPart {
			c.flush()
		}
		n, err := res.Body.Read(buffer)
		if n > 0 {
			if _, err := c.Write(buffer[:n]); err != nil {
				return nil //nolint:nilerr // the client has left, and nothing more will reach it
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			if c.request.Context().Err() == nil {
				c.proxy.log.Warn("the answer broke off", "service", f.route.ServiceName, "error", err)
			}
			return err
		}
	}
}

// maySplice reports whether the kernel should copy the body of res. The body has to be large and to go to
// the client's socket unframed and unencrypted. The route must have no max_silence, since a splice reports no progress.
func (f *forwarder) maySplice(res *http.Response) bool {
	c := f.client
	if res.ContentLength < upstream.MinSplice || res.ContentLength != c.length || f.route.MaxSilence != 0 {
		return false
	}
	_, plain := connOf(c.request.Context()).(*net.TCPConn)
	return plain && c.request.ProtoMajor == 1
}

// copyTrailers passes the response's trailers on. announced is how many of them its headers named.
func (f *forwarder) copyTrailers(trailers http.Header, announced int) {
	if len(trailers) == 0 {
		return
	}
	f.client.flush() // or net/http would give a short body a Content-Length, which leaves no room for trailers
	prefix := ""
	if len(trailers) != announced {
		prefix = http.TrailerPrefix
	}
	for name, values := range trailers {
		f.client.Header()[prefix+name] = values
	}
}

// removeHopByHopHeaders removes the headers that concern only one connection (RFC 9110, section 7.6.1).
func removeHopByHopHeaders(h http.Header) {
	for _, list := range h["Connection"] {
		for name := range strings.SplitSeq(list, ",") {
			if name = textproto.TrimString(name); !strings.EqualFold(name, "keep-alive") { // that one is removed below
				h.Del(name)
			}
		}
	}
	for name := range h {
		switch name {
		case "Connection", "Proxy-Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authorization", "Te", "Trailer", "Transfer-Encoding", "Upgrade":
			delete(h, name)
		}
	}
}
