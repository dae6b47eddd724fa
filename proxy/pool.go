package proxy

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"dormouse/watcher"
)

// maxPooledRequest fits in a socket's buffer, so sending it never waits for the app.
const maxPooledRequest = 8 << 10

// errUnsure leaves a request to the standard transport. None of it has been sent.
var errUnsure = errors.New("not a request for the pool")

// pool keeps HTTP/1.1 connections to one target, and makes a round trip on the
// caller's goroutine, where the standard transport hands each to two others. That
// is safe where the whole request is sent before any answer matters, so it takes
// only a short GET or HEAD without a body. It never sends a request twice.
type pool struct {
	target        *watcher.Target
	headerTimeout time.Duration
	texts         sync.Pool // of buffers for requests

	mu     sync.Mutex
	idle   []*pooledConn // the longest idle first
	expiry *time.Timer   // set while any may be idle
	closed bool
}

func (p *pool) deliver(d *delivery) (*http.Response, error) {
	r := &d.request
	if r.Method != http.MethodGet && r.Method != http.MethodHead || r.Body != nil || r.Header["Upgrade"] != nil {
		return nil, errUnsure
	}
	text, _ := p.texts.Get().(*bytes.Buffer)
	if text == nil {
		text = new(bytes.Buffer)
	}
	if text.Reset(); r.Write(text) != nil || text.Len() > maxPooledRequest {
		return nil, errUnsure
	}
	c, err := p.send(d, text.Bytes())
	p.texts.Put(text)
	if err != nil {
		return nil, err
	}
	return c.receive(d)
}

// send returns the connection on which the request has gone out.
func (p *pool) send(d *delivery, text []byte) (*pooledConn, error) {
	ctx := d.request.Context()
	for ctx.Err() == nil {
		var c *pooledConn
		if !d.fresh {
			c = p.take()
		}
		if d.reused = c != nil; c == nil {
			conn, err := dial(ctx, "tcp", p.target)
			if err != nil {
				return nil, err
			}
			c = newPooledConn(p, conn.(*net.TCPConn))
		}
		if c.send(ctx, text, d.reused) {
			d.connected.Store(true)
			return c, nil
		}
	}
	return nil, context.Cause(ctx)
}

func (p *pool) take() (c *pooledConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.idle) - 1; last >= 0 {
		c, p.idle[last], p.idle = p.idle[last], nil, p.idle[:last]
	}
	return c
}

func (p *pool) put(c *pooledConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.idle) >= maxIdleConns {
		c.Close()
		return
	}
	c.idleSince, p.idle = time.Now(), append(p.idle, c)
	if p.expiry == nil {
		p.expiry = time.AfterFunc(idleConnTimeout, p.expire)
	}
}

func (p *pool) expire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, c := range p.idle {
		if left := idleConnTimeout - time.Since(c.idleSince); left > 0 {
			p.idle = slices.Delete(p.idle, 0, i)
			p.expiry.Reset(left)
			return
		}
		c.Close()
	}
	p.idle, p.expiry = nil, nil
}

// close closes the idle connections, and each of the others as its answer ends.
func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.expiry != nil {
		p.expiry.Stop()
	}
	for _, c := range p.idle {
		c.Close()
	}
	p.idle, p.expiry, p.closed = nil, nil, true
}
