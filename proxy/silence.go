package proxy

import (
	"cmp"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// activity records when something last happened, without a lock or a timer.
type activity struct {
	origin time.Time
	last   atomic.Int64 // since origin, so that the monotonic clock counts
}

func (a *activity) touch() { a.last.Store(int64(time.Since(a.origin))) }

func (a *activity) silence() time.Duration {
	return time.Since(a.origin) - time.Duration(a.last.Load())
}

// afterSilence calls giveUp once silence has reached limit, unless it is stopped first.
func afterSilence(limit time.Duration, silence func() time.Duration, giveUp func()) (stop func()) {
	var mu sync.Mutex
	var timer *time.Timer // nil once stopped
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(limit, func() {
		mu.Lock()
		defer mu.Unlock()
		if left := limit - silence(); left <= 0 {
			giveUp()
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

// untilSilent returns a tenure that also ends when the exchange carries nothing for too long.
// outer may be nil.
func (x *exchange) untilSilent(outer context.Context, limit time.Duration) (tenure context.Context, stop func()) {
	tenure, end := context.WithCancelCause(cmp.Or(outer, context.Background()))
	x.touch()
	stopTimer := afterSilence(limit, func() time.Duration {
		if !x.uploading() && !x.answering.Load() {
			return 0 // an app that thinks has a limit of its own
		}
		return x.silence()
	}, func() { end(stalled()) })
	return tenure, func() {
		stopTimer()
		end(nil)
	}
}

// watchedConn gives up on a connection that carries nothing, either way, for too long.
type watchedConn struct {
	net.Conn
	activity
	stop func()
}

func watchSilence(conn net.Conn, limit time.Duration, giveUp func()) *watchedConn {
	c := &watchedConn{Conn: conn, activity: activity{origin: time.Now()}}
	c.stop = afterSilence(limit, c.silence, giveUp)
	return c
}

func (c *watchedConn) Read(p []byte) (int, error) {
	defer c.touch()
	return c.Conn.Read(p)
}

func (c *watchedConn) Write(p []byte) (int, error) {
	defer c.touch()
	return c.Conn.Write(p)
}

func (c *watchedConn) CloseWrite() error { return closeWrite(c.Conn) }

func (c *watchedConn) Close() error {
	c.stop()
	return c.Conn.Close()
}
