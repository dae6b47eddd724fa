package proxy

import (
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// lastWordsWait is how long the answer of an app that has hung up may take to be read.
const lastWordsWait = time.Second

// upload notes how the reading of a request's body has ended.
type upload struct {
	io.ReadCloser
	done, broken atomic.Bool
	activity     *activity
	// invited keeps the client from being told twice to continue.
	invited sync.Once
}

func (u *upload) Read(p []byte) (int, error) {
	u.invited.Do(func() {})
	n, err := u.ReadCloser.Read(p)
	if u.activity.touch(); errors.Is(err, io.EOF) {
		u.done.Store(true)
	} else if err != nil {
		u.broken.Store(true)
	}
	return n, err
}

// readFrom has the upload go on from a body that has been read ahead, perhaps to its end.
func (u *upload) readFrom(held *heldBody, whole bool) {
	u.invited.Do(func() {}) // the first read has told the client to continue
	u.ReadCloser = held
	if whole {
		u.done.Store(true)
	}
}

// beginUpload lets the app answer while the client is still sending, which
// net/http's HTTP/1 server would otherwise meet by discarding the body.
func (x *exchange) beginUpload() {
	r := x.request
	if x.upload != nil || r.ContentLength == 0 {
		return
	}
	_ = http.NewResponseController(x.ResponseWriter).EnableFullDuplex() // both of net/http's servers can
	x.upload = &upload{ReadCloser: r.Body, activity: &x.activity}
	x.request = r.WithContext(r.Context()) // the server inspects the original's body
	x.request.Body = x.upload
}

func (x *exchange) uploading() bool { return x.upload != nil && !x.upload.done.Load() }

// lentBody is the client's body for the length of one attempt. Closing it leaves that
// open for another, and keeps a transport from reading on after the handler has returned.
type lentBody struct {
	from   io.Reader
	closed atomic.Bool
}

func (b *lentBody) Read(p []byte) (int, error) {
	if b.closed.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	return b.from.Read(p)
}

func (b *lentBody) Close() error {
	b.closed.Store(true)
	return nil
}

// interruptibleBody is a request body whose Close ends a Read under way. The
// HTTP/2 transport waits for that before it lets a call end, and the client's own
// body would go on waiting for a client with nothing to say.
type interruptibleBody struct {
	*io.PipeReader
	// start is left to the first Read, so that an attempt which fails before
	// then takes nothing from the client.
	start func()
}

// interruptible copies body until it ends, which is with the handler at the latest.
func interruptible(body io.Reader, buffers *bufferPool) io.ReadCloser {
	r, w := io.Pipe()
	return &interruptibleBody{r, sync.OnceFunc(func() {
		go func() {
			buffer := buffers.get()
			defer buffers.put(buffer)
			_, err := io.CopyBuffer(w, body, buffer)
			w.CloseWithError(err)
		}()
	})}
}

func (b *interruptibleBody) Read(p []byte) (int, error) {
	b.start()
	return b.PipeReader.Read(p)
}

// patientConn holds back a failure to write until the transport has finished
// reading. An app may refuse an upload and hang up, and the transport would
// report the broken pipe in place of the answer that it has been sent.
type patientConn struct {
	net.Conn
	closed chan struct{}
	once   sync.Once
}

func (c *patientConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		select {
		case <-c.closed:
		case <-time.After(lastWordsWait):
		}
	}
	return n, err
}

func (c *patientConn) CloseWrite() error { return closeWrite(c.Conn) }

func (c *patientConn) Close() error {
	c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}
