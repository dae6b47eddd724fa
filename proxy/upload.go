package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// upload wraps a request's body, and records how far the reading of it has got.
type upload struct {
	io.ReadCloser
	// done is set when the body has been read to its end, and failed when reading it has failed.
	done, failed atomic.Bool
	received     atomic.Int64
	activity     *activity
	// continueOnce keeps the client from being sent "100 Continue" twice.
	continueOnce sync.Once
}

func (u *upload) Read(p []byte) (int, error) {
	u.continueOnce.Do(func() {}) // net/http sends it at the first read
	n, err := u.ReadCloser.Read(p)
	u.activity.touch()
	u.received.Add(int64(n))
	if errors.Is(err, io.EOF) {
		u.done.Store(true)
	} else if err != nil {
		u.failed.Store(true)
	}
	return n, err
}

// beginUpload wraps the request's body in an [upload], if there is a body and that has not been done. It also
// lets the app respond while the client is still sending, since net/http's HTTP/1 server would discard the body then.
func (c *downstream) beginUpload() {
	r := c.request.Request
	if c.upload != nil || r.ContentLength == 0 {
		return
	}
	_ = http.NewResponseController(c.ResponseWriter).EnableFullDuplex() // both of net/http's servers support it
	c.upload = &upload{ReadCloser: r.Body, activity: &c.activity}
	c.request.Request = r.WithContext(r.Context()) // a copy, since the server inspects the original's body
	c.request.Body = c.upload
}

// uploading reports whether the request's body has become an [upload], and has not been read to its end.
func (c *downstream) uploading() bool { return c.upload != nil && !c.upload.done.Load() }

// watchWhileHeld makes the request's context end if the client leaves before stop is called.
// It is for the time in which a request waits, and may read the body ahead: see [heldBody]. If c is nil, it does nothing.
func (c *downstream) watchWhileHeld() (stop func()) {
	if c == nil || c.request.ContentLength == 0 || c.request.ProtoMajor != 1 {
		return func() {} // net/http watches such a request itself
	}
	r := c.request.Request
	body := r.Body
	if c.upload != nil {
		body = c.upload.ReadCloser
	}
	held, heldBefore := body.(*heldBody)
	if !heldBefore {
		held = &heldBody{from: body, spool: spool{space: &c.proxy.spoolSpace}}
	}
	waiting, cancel := context.WithCancel(context.Background())
	timer := time.AfterFunc(readAheadDelay, func() { held.readAhead(waiting, r, c.proxy.log) })
	return func() {
		timer.Stop()
		cancel()
		begun, whole := held.progress()
		if !begun {
			return
		}
		c.beginUpload()
		c.upload.continueOnce.Do(func() {}) // the first read ahead has sent it
		c.upload.ReadCloser = held
		if whole {
			c.upload.done.Store(true)
		}
	}
}

// AddTrailers makes out, which has its body, chunked, and has it end with those of the client's trailers
// that may reach the app. It does nothing unless the client has announced trailers.
func (f *forwarder) AddTrailers(out *http.Request) {
	c := f.client
	if len(c.announcedTrailers) == 0 {
		return
	}
	body := &trailerCopier{ReadCloser: out.Body, from: c.request.Trailer, to: http.Header{}, passes: c.request.TrailerFilter()}
	for name := range c.announcedTrailers {
		if body.passes(name) {
			body.to[name] = nil
		}
	}
	out.Body, out.Trailer = body, body.to
	out.ContentLength, out.TransferEncoding = -1, []string{"chunked"} // HTTP/1 has room for trailers only after a chunked body
}

// trailerCopier is a request body that copies trailers when it ends, which is when they have arrived.
type trailerCopier struct {
	io.ReadCloser
	from, to http.Header
	passes   func(name string) bool
}

func (c *trailerCopier) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	if errors.Is(err, io.EOF) {
		for name, values := range c.from {
			if c.passes(name) {
				c.to[name] = values
			}
		}
	}
	return n, err
}
