package proxy

import (
	"net"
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

// age returns the time since a.began.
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
	stop func()
}

// watchSilence wraps conn, and calls onSilence if nothing is read or written for limit before it is closed.
func watchSilence(conn net.Conn, limit time.Duration, onSilence func()) *watchedConn {
	c := &watchedConn{Conn: conn, activity: activity{began: time.Now()}}
	c.stop = afterSilence(limit, c.silence, onSilence)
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

func (c *watchedConn) CloseWrite() error { return netutil.CloseWrite(c.Conn) }

func (c *watchedConn) Close() error {
	c.stop()
	return c.Conn.Close()
}
