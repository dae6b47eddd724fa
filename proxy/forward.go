package proxy

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"net/textproto"
	"slices"
	"strings"
	"time"

	"dormouse/watcher"
)

// forward passes the request on and the answer back. It returns an error only
// if no answer has begun.
func (x *exchange) forward(lease watcher.Lease, d *delivery) error {
	x.rewrite(d, lease.Address)
	if d.request.Header["Upgrade"] != nil {
		respellWebSocketHeaders(d.request.Header)
	}
	defer d.takeBodyBack()
	b := x.proxy.backend(x.route, lease.Target)
	res, err := x.roundTrip(b, d)
	for discards := 0; d.discarded && discards < maxDiscards; discards++ {
		// An HTTP/2 transport goes on picking a closed connection until its reader has noticed.
		time.Sleep(time.Duration(discards) * discardPause)
		res, err = x.roundTrip(b, d)
	}
	if err != nil {
		return err
	}
	if res.StatusCode == http.StatusSwitchingProtocols {
		return x.switchProtocols(lease, d.request.Header, res)
	}
	defer res.Body.Close()
	dropHops(res.Header)
	if err := x.beginAnswer(res); err != nil {
		return err
	}

	announced := len(res.Trailer)
	if announced > 0 {
		x.Header().Add("Trailer", strings.Join(slices.Sorted(maps.Keys(res.Trailer)), ", "))
	}
	x.WriteHeader(res.StatusCode)
	if err := x.passBody(res); err != nil {
		x.flush()
		panic(http.ErrAbortHandler) // so that the client sees that the answer is not whole
	}
	x.passTrailers(res.Trailer, announced)
	return nil
}

// roundTrip sends the request on the client's private connection if it has or needs one, and else on any.
func (x *exchange) roundTrip(b *backend, d *delivery) (*http.Response, error) {
	if x.upload != nil {
		d.body = &lentBody{from: x.upload}
		d.request.Body = d.body
		if x.route.mayBeHTTP2() {
			d.request.Body = interruptible(d.body, &x.proxy.buffers)
		}
		x.addTrailers(&d.request)
	}
	d.reuse = nil
	var private *privateConn
	if x.proxy.private.mayApply(&d.request) {
		private = x.proxy.private.toRoute(x.requester(), x.route, b, &d.request)
	}
	if !isRepeatable(&d.request) && (private == nil || private.isReplaceableFor(&d.request)) {
		d.reuse = b.reuse
	}
	if private != nil {
		return d.through(private)
	}
	return b.deliver(d)
}

// beginAnswer takes on the headers of the app's answer, unless the request has been cut off.
func (x *exchange) beginAnswer(res *http.Response) error {
	if x.route.toPeer {
		x.heedPeer(res.Header)
	}
	x.changeAnswer(res.Header, false)
	if x.request.Header["Upgrade"] != nil { // a refusal may name the versions that the app speaks
		respellWebSocketHeaders(res.Header)
	}
	x.touch()
	x.answering.Store(true) // before the check, so that a cut is either seen here or sees this
	if err := x.request.Context().Err(); err != nil {
		return err
	}
	maps.Copy(x.Header(), res.Header)
	return nil
}

// passBody holds nothing back while it waits for the app. It fails if the body breaks off.
func (x *exchange) passBody(res *http.Response) error {
	if res.Body == http.NoBody {
		return nil
	}
	streamed := res.ContentLength < 0 // Write sees to the others
	if body, ok := res.Body.(*pooledBody); ok {
		if res.ContentLength >= minSplice && x.unsent == res.ContentLength && x.onSocket() && x.route.MaxSilence == 0 { // a splice tells of no progress
			return body.spliceTo(x)
		}
		if streamed {
			// It knows when it has to wait, so what has come in one piece leaves in one.
			body.conn.beforeWait, streamed = x.flush, false
		}
	}

	buffer := x.proxy.buffers.get()
	defer x.proxy.buffers.put(buffer)
	for {
		if streamed {
			x.flush()
		}
		n, err := res.Body.Read(buffer)
		if n > 0 {
			if _, err := x.Write(buffer[:n]); err != nil {
				return nil //nolint:nilerr // the client has left, and nothing more will reach it
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			if x.request.Context().Err() == nil {
				x.proxy.log.Warn("the answer broke off", "service", x.route.ServiceName, "error", err)
			}
			return err
		}
	}
}

func (x *exchange) passTrailers(trailers http.Header, announced int) {
	if len(trailers) == 0 {
		return
	}
	x.flush() // or a short body would be given a length, which leaves no room for them
	prefix := ""
	if len(trailers) != announced {
		prefix = http.TrailerPrefix
	}
	for name, values := range trailers {
		x.Header()[prefix+name] = values
	}
}

// dropHops removes the headers that concern only one connection (RFC 9110, section 7.6.1).
func dropHops(h http.Header) {
	for _, list := range h["Connection"] {
		for name := range strings.SplitSeq(list, ",") {
			if name = textproto.TrimString(name); !strings.EqualFold(name, "keep-alive") { // which goes anyway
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
