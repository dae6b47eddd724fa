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

// upgradeTo returns the protocol that a request asks for, or that an answer switches to.
func upgradeTo(h http.Header) string {
	if !httpguts.HeaderValuesContainsToken(h["Connection"], "Upgrade") {
		return ""
	}
	return h.Get("Upgrade")
}

// switchProtocols joins the client to an app that has agreed to an upgrade. The lease goes with
// them and the handler returns, so a silent connection keeps neither its stack nor its buffers.
func (x *exchange) switchProtocols(lease watcher.Lease, asked http.Header, res *http.Response) error {
	want, got := upgradeTo(asked), upgradeTo(res.Header)
	app, open := res.Body.(io.ReadWriteCloser)
	if !open || want == "" || !strings.EqualFold(want, got) {
		res.Body.Close()
		return fmt.Errorf("the app switched to the protocol %q, but the client asked for %q", got, want)
	}

	// Shutdown no longer sees the connection after this, so count it first.
	p, route := x.proxy, x.route
	p.working.Add(1)
	client, err := x.handOver(res)
	if err != nil {
		p.working.Done()
		app.Close()
		return err
	}
	x.upgraded = true
	go func() {
		defer p.working.Done()
		defer lease.Return()
		p.join(client, app, route, lease)
	}()
	return nil
}

// handOver takes the client's connection from net/http, and sends it the app's answer.
func (x *exchange) handOver(res *http.Response) (*arrival, error) {
	if err := context.Cause(x.proxy.alive); err != nil {
		return nil, err
	}
	if err := x.beginAnswer(res); err != nil {
		return nil, err
	}
	conn, buffered, err := http.NewResponseController(x.ResponseWriter).Hijack()
	if err != nil {
		clear(x.Header())
		return nil, err
	}
	x.status = res.StatusCode
	defer context.AfterFunc(x.request.Context(), func() { conn.Close() })() // it may not be reading
	res.Body = nil
	maps.Copy(res.Header, x.Header())
	if res.Write(buffered) != nil || buffered.Flush() != nil {
		conn.Close() // which the first read finds, and passes on
	}
	client := arrive(conn)
	early, _ := buffered.Peek(buffered.Reader.Buffered()) // what came on the heels of the handshake
	client.unread = append(client.unread, early...)
	return client, nil
}
