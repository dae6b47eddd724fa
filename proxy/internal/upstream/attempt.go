package upstream

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"

	"dormouse/proxy/internal/netutil"
)

// Attempt is one attempt to get a client's request to a destination.
type Attempt struct {
	// Request is what the destination is sent. Its body must be nil unless
	// there is one. That body is never closed, so that a later attempt can read it.
	Request    http.Request
	Downstream Downstream
	// body is the request's body as the transport has it.
	body *attemptBody
	// reuse, if set, keeps the request off a connection that has been idle for too long.
	reuse *reuseLimit

	// History comes from the previous attempt. [Attempt.ShouldResend] updates it for the next.
	History History
	// discarded is set if the request was given a connection that had been idle for too long, and so has not been sent.
	discarded bool
	// reused is set if the pool has sent the request on a connection that had been idle.
	reused bool
	// connected and responded record how far the attempt got. Errors do not say that, and differ between versions of HTTP.
	connected, responded atomic.Bool
}

// Downstream is the client that an attempt is made for.
type Downstream interface {
	// WriteInformational passes a 1xx response on to the client.
	WriteInformational(status int, header http.Header)
	// AddTrailers makes out, which has its body, end with the client's trailers.
	AddTrailers(out *http.Request)
	// Requester identifies the client. It is called only while some client signs in a connection.
	Requester() Requester
}

// ReleaseBody keeps the transport from reading any more of the client's body. It must be called at the end of the attempt.
func (a *Attempt) ReleaseBody() {
	if a.body != nil {
		a.body.Close()
	}
}

// History is what an attempt has to know of the earlier attempts at its request. The zero value is for the first attempt.
type History struct {
	// repeated is set once the request has been sent again although the app may have seen it.
	repeated bool
	// needsNewConn keeps the pool from using an idle connection.
	needsNewConn bool
}

// ShouldResend is the one rule for sending a request again after its attempt failed with err, and updates a.History. A
// request is sent again if none of it can have reached the app, or if it is safe to repeat and the app closed the
// connection without responding: once, not counting an idle connection of the pool. Except after such a connection,
// a fixed address gets one retry, and none after a timeout. recheckTarget says that the target may be down, and has
// to be probed first. retries is how many attempts came before this one.
func (a *Attempt) ShouldResend(err error, to Destination, retries int) (resend, recheckTarget bool) {
	timedOut := netutil.IsTimeout(err)
	_, dialFailed := errors.AsType[dialError](err)
	switch {
	case a.reused && !a.responded.Load() && !timedOut:
		// A GET or HEAD went out on an idle connection just as the app closed it. The app is fine, and a new connection will do.
		a.History.needsNewConn = true
		return true, false
	case to.IsStatic && (retries > 0 || timedOut): // nothing can wake or replace a fixed address
	case dialFailed:
		resend = true
	case !a.connected.Load():
		// A published port with no app behind it closes the connection during the TLS handshake.
		resend = errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	case !a.History.repeated && !a.responded.Load() && !timedOut:
		resend = isRepeatable(&a.Request)
		a.History.repeated = resend
	}
	return resend, resend
}

// isRepeatable reports whether r is safe to send twice: a GET, HEAD or OPTIONS without a body.
func isRepeatable(r *http.Request) bool {
	return r.ContentLength == 0 && (r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions)
}

// attemptBody is the client's body for the length of one attempt. Closing it leaves the client's body
// open for another attempt, and keeps a transport from reading on after the handler has returned.
type attemptBody struct {
	from   io.Reader
	closed atomic.Bool
}

// Read reads the client's body, and fails after Close.
func (b *attemptBody) Read(p []byte) (int, error) {
	if b.closed.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	return b.from.Read(p)
}

func (b *attemptBody) Close() error {
	b.closed.Store(true)
	return nil
}

// interruptibleBody is a request body whose Close ends a Read under way. The
// HTTP/2 transport waits for that before it lets a call end, and the client's own
// body would go on waiting for a client that sends nothing.
type interruptibleBody struct {
	*io.PipeReader
	// start begins the copying. The first Read calls it, so that an attempt
	// which fails before then takes nothing from the client.
	start func()
}

// newInterruptibleBody wraps body in a pipe. A goroutine fills the pipe until body ends, at the latest when the handler returns.
func newInterruptibleBody(body io.Reader, buffers *netutil.BufferPool) io.ReadCloser {
	r, w := io.Pipe()
	return &interruptibleBody{r, sync.OnceFunc(func() {
		go func() {
			buffer := buffers.Get()
			defer buffers.Put(buffer)
			_, err := io.CopyBuffer(w, body, buffer)
			w.CloseWithError(err)
		}()
	})}
}

func (b *interruptibleBody) Read(p []byte) (int, error) {
	b.start()
	return b.PipeReader.Read(p)
}
