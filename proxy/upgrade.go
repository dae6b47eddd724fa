package proxy

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"dormouse/watcher"
)

// upgradeProtocol returns the protocol that a request asks for or that a response switches to, or "" if there is none.
func upgradeProtocol(h http.Header) string {
	if !httpguts.HeaderValuesContainsToken(h["Connection"], "Upgrade") {
		return ""
	}
	return h.Get("Upgrade")
}

// switchProtocols passes an app's 101 on, and starts a goroutine that pipes bytes between client and app,
// and at the end returns the lease and emits rec. It fails, and leaves the lease to the caller, if the
// client did not ask for the app's protocol or its connection cannot be hijacked.
func (f *forwarder) switchProtocols(res *http.Response, lease watcher.Lease, rec record) error {
	want, got := upgradeProtocol(f.attempt.Request.Header), upgradeProtocol(res.Header)
	app, open := res.Body.(io.ReadWriteCloser)
	if !open || want == "" || !strings.EqualFold(want, got) {
		res.Body.Close()
		return fmt.Errorf("the app switched to the protocol %q, but the client asked for %q", got, want)
	}

	// http.Server.Shutdown does not wait for a hijacked connection, so count it first.
	p, route := f.client.proxy, f.route
	p.working.Add(1)
	client, err := f.hijack(res)
	if err != nil {
		p.working.Done()
		app.Close()
		return err
	}
	f.client.upgraded = true
	rec.status = res.StatusCode
	go func() {
		defer p.working.Done()
		rec.bytesIn, rec.bytesOut = p.pipe(client, app, route, lease)
		lease.Return()
		p.emit(rec)
	}()
	return nil
}

// hijack takes the client's connection from net/http, and writes the app's 101 to it with the route's header changes. It
// fails if the request has been cut off. If only the write fails, it returns a closed connection and no error.
func (f *forwarder) hijack(res *http.Response) (*peekedConn, error) {
	c := f.client
	if err := context.Cause(c.proxy.alive); err != nil {
		return nil, err
	}
	if err := f.copyHeader(res); err != nil {
		return nil, err
	}
	conn, buffered, err := http.NewResponseController(c.ResponseWriter).Hijack()
	if err != nil {
		clear(c.Header())
		return nil, err
	}
	c.status = res.StatusCode
	defer context.AfterFunc(c.request.Context(), func() { conn.Close() })() // the client may not be reading
	res.Body = nil
	maps.Copy(res.Header, c.Header())
	if res.Write(buffered) != nil || buffered.Flush() != nil {
		conn.Close() // the first read then fails, which closes the app's side too
	}
	client := newPeekedConn(conn)
	early, _ := buffered.Peek(buffered.Reader.Buffered()) // what the client sent straight after its request
	client.unread = append(client.unread, early...)
	return client, nil
}

// respellWebSocketHeaders turns net/http's "Sec-Websocket-" back into the "Sec-WebSocket-" of
// RFC 6455. Header names are case-insensitive, but small servers and clients compare these
// byte for byte. It has to be the last change to h, since h.Get no longer finds them.
func respellWebSocketHeaders(h http.Header) {
	for name, values := range h {
		if rest, found := strings.CutPrefix(name, "Sec-Websocket-"); found {
			delete(h, name)
			h["Sec-WebSocket-"+rest] = values
		}
	}
}
