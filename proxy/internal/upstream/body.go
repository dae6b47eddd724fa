package upstream

import (
	"io"
	"net/http"
	"sync"
	"sync/atomic"

	"dormouse/proxy/internal/netutil"
)

// attemptBody is the client's body for the length of one attempt. Closing it leaves the client's body
// open for another attempt, and keeps a transport from reading on after the handler has returned.
type attemptBody struct {
	from   io.Reader
	closed atomic.Bool
}

func (b *attemptBody) Read(p []byte) (int, error) {
	if b.closed.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	return b.from.Read(p)
}

// Close makes further reads fail. It does not close the client's body.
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

// Read reads from the pipe, and starts the goroutine that fills it at the first call.
func (b *interruptibleBody) Read(p []byte) (int, error) {
	b.start()
	return b.PipeReader.Read(p)
}
