package proxy

import (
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

// watchedConn gives up on a connection that carries nothing, either way, for too long.
type watchedConn struct {
	net.Conn
	activity

	mu    sync.Mutex
	timer *time.Timer // nil once closed
}

func watchSilence(conn net.Conn, limit time.Duration, giveUp func()) *watchedConn {
	c := &watchedConn{Conn: conn, activity: activity{origin: time.Now()}}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timer = time.AfterFunc(limit, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if left := limit - c.silence(); left <= 0 {
			giveUp()
		} else if c.timer != nil {
			c.timer.Reset(left)
		}
	})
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
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.timer != nil {
		c.timer.Stop()
		c.timer = nil
	}
	return c.Conn.Close()
}
