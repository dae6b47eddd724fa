package upstream

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"dormouse/watcher"
)

// maxPooledRequest is the largest request that the pool sends. It fits in a socket's buffer, so sending it never waits for the app.
const maxPooledRequest = 8 << 10

// pool is a [transport] that keeps HTTP/1.1 connections to one target. It makes a round trip
// on the caller's goroutine, whereas net/http's transport hands each one to two other goroutines.
// That is safe only if the whole request is sent before any response matters, so the pool
// takes only a short GET or HEAD without a body. It never sends a request twice.
type pool struct {
	target        *watcher.Target
	headerTimeout time.Duration
	buffers       sync.Pool // of *bytes.Buffer, into which requests are serialised

	mu     sync.Mutex
	idle   []*pooledConn // the longest idle first
	expiry *time.Timer   // set while any connection may be idle
	closed bool
}

// send sends a short GET or HEAD on a pooled connection, and returns the final
// response with its body unread. For any other request it fails with [errUnsuitable].
func (p *pool) send(a *Attempt) (*http.Response, error) {
	r := &a.Request
	if r.Method != http.MethodGet && r.Method != http.MethodHead || r.Body != nil || r.Header["Upgrade"] != nil {
		return nil, errUnsuitable
	}
	text, _ := p.buffers.Get().(*bytes.Buffer)
	if text == nil {
		text = new(bytes.Buffer)
	}
	text.Reset()
	if r.Write(text) != nil || text.Len() > maxPooledRequest {
		return nil, errUnsuitable
	}
	c, err := p.writeRequest(a, text.Bytes())
	p.buffers.Put(text)
	if err != nil {
		return nil, err
	}
	return c.readResponse(a)
}

// writeRequest writes a serialised request to an idle connection that is still
// usable, or else to a new one, and returns that connection.
func (p *pool) writeRequest(a *Attempt, text []byte) (*pooledConn, error) {
	ctx := a.Request.Context()
	for ctx.Err() == nil {
		var c *pooledConn
		if !a.History.needsNewConn {
			c = p.take()
		}
		a.reused = c != nil
		if c == nil {
			conn, err := Dial(ctx, "tcp", p.target)
			if err != nil {
				return nil, err
			}
			c = newPooledConn(p, conn.(*net.TCPConn))
		}
		if c.writeRequest(ctx, text, a.reused) {
			a.connected.Store(true)
			return c, nil
		}
	}
	return nil, context.Cause(ctx)
}

// take removes and returns the connection that has been idle for the shortest time, or nil.
func (p *pool) take() (c *pooledConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.idle) - 1; last >= 0 {
		c = p.idle[last]
		p.idle = slices.Delete(p.idle, last, last+1)
	}
	return c
}

// put keeps c for another request, for up to [IdleConnTimeout]. It closes c if the pool is full or closed.
func (p *pool) put(c *pooledConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.idle) >= maxIdleConns {
		c.Close()
		return
	}
	c.idleSince = time.Now()
	p.idle = append(p.idle, c)
	if p.expiry == nil {
		p.expiry = time.AfterFunc(IdleConnTimeout, p.closeExpired)
	}
}

// closeExpired closes the connections that have been idle for [IdleConnTimeout], and sets the timer for the next one.
func (p *pool) closeExpired() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, c := range p.idle {
		if left := IdleConnTimeout - time.Since(c.idleSince); left > 0 {
			p.idle = slices.Delete(p.idle, 0, i)
			p.expiry.Reset(left)
			return
		}
		c.Close()
	}
	p.idle, p.expiry = nil, nil
}

// close closes the idle connections, and each of the others when its response ends.
func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.expiry != nil {
		p.expiry.Stop()
	}
	for _, c := range p.idle {
		c.Close()
	}
	p.idle, p.expiry = nil, nil
	p.closed = true
}
