package proxy

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/proxy/internal/netutil"
)

// activity records when something last happened, without a lock or a timer.
type activity struct {
	began time.Time
	last  atomic.Int64 // as an age, so that the monotonic clock is used
}

func (a *activity) age() time.Duration { return time.Since(a.began) }

// touch records that something has happened just now.
func (a *activity) touch() { a.last.Store(int64(a.age())) }

// silence returns the time since the last touch, or since a.began if there has been none.
func (a *activity) silence() time.Duration { return a.age() - time.Duration(a.last.Load()) }

// afterSilence calls onSilence once the duration that silence returns has reached limit, unless stop is called first.
func afterSilence(limit time.Duration, silence func() time.Duration, onSilence func()) (stop func()) {
	var mu sync.Mutex
	var timer *time.Timer // nil once stopped
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(limit, func() {
		mu.Lock()
		defer mu.Unlock()
		if left := limit - silence(); left <= 0 {
			onSilence()
		} else if timer != nil {
			timer.Reset(left)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		if timer != nil {
			timer.Stop()
			timer = nil
		}
	}
}

// watchedConn is a connection that records when it was last read or written.
type watchedConn struct {
	net.Conn
	activity
}

func (c *watchedConn) Read(p []byte) (int, error) {
	defer c.touch()
	return c.Conn.Read(p)
}

func (c *watchedConn) Write(p []byte) (int, error) {
	defer c.touch()
	return c.Conn.Write(p)
}

func (c *watchedConn) CloseWrite() error { return netutil.CloseWrite(c.Conn) }

// withSilenceLimit returns a context that ends with parent, which may be nil, or with a 408 [*Refusal] as
// its cause when neither body has made progress for maxSilence. It does not end during the wait for the
// app's headers after the upload. The caller must call stop.
func (c *downstream) withSilenceLimit(parent context.Context, maxSilence time.Duration) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(cmp.Or(parent, context.Background()))
	c.touch()
	stopTimer := afterSilence(maxSilence, func() time.Duration {
		if !c.uploading() && !c.forwarding.Load() {
			return 0 // the wait for the app's headers has a timeout of its own
		}
		return c.silence()
	}, func() {
		cancel(&Refusal{Status: http.StatusRequestTimeout, Title: "Timed out", Detail: "The body of the request stalled for too long."})
	})
	return ctx, func() {
		stopTimer()
		cancel(nil)
	}
}
