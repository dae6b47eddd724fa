package proxy

import (
	"errors"
	"net"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// firstReuseLimit applies until something is known of an app. It is longer than the pauses on a busy connection.
	firstReuseLimit = 10 * time.Millisecond
	// maxReuseLimit is a pause after which a new connection costs too little to be worth any risk.
	maxReuseLimit = 250 * time.Millisecond
	// maxDiscards bounds how often one request may be given a connection that is discarded. Once is usual.
	maxDiscards = 64
	// discardPause is what the pause before the next try grows by, from none.
	discardPause = time.Millisecond
)

var errDiscarded = errors.New("each connection to the app had been idle for too long")

// reuseLimit is how long a connection to one app may have been idle, and still carry a request
// that cannot be sent twice.
//
// An app may close an idle connection just as a request arrives. That looks the same as an app
// that acted on the request and then failed, so the request would be lost. The limit keeps such
// requests away from that moment: it is half the time that the app has been seen to leave an
// idle connection open.
type reuseLimit struct{ nanoseconds atomic.Int64 }

func newReuseLimit() *reuseLimit {
	l := new(reuseLimit)
	l.nanoseconds.Store(int64(firstReuseLimit))
	return l
}

func (l *reuseLimit) get() time.Duration { return time.Duration(l.nanoseconds.Load()) }

// sawOpen records that a connection was still open after being idle for so long.
// Of two records at the same moment one may be lost, which the next makes up for.
func (l *reuseLimit) sawOpen(idle time.Duration) {
	if safe := min(idle/2, maxReuseLimit); safe > l.get() {
		l.nanoseconds.Store(int64(safe))
	}
}

// sawClosed records that a request was lost on a connection that had been idle for so long.
func (l *reuseLimit) sawClosed(idle time.Duration) {
	if safe := idle / 2; safe < l.get() {
		l.nanoseconds.Store(int64(safe))
	}
}

// reusableConn is a transport's connection to an app. In HTTP/2 several requests may be given
// it at the same moment, and it keeps one of them from discarding it under another.
type reusableConn struct {
	net.Conn

	mu sync.Mutex
	// users counts the round trips under way, and lastUse is when the last one ended.
	users     int
	lastUse   time.Time
	discarded bool
}

func (c *reusableConn) CloseWrite() error { return closeWrite(c.Conn) }

// acquire reports whether a round trip may use the connection, and must then be followed by release.
// With tooOld it discards the connection instead, unless another round trip has used it since this one began.
func (c *reusableConn) acquire(began time.Time, tooOld bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if tooOld && c.users == 0 && c.lastUse.Before(began) {
		c.discarded = true
	}
	if c.discarded {
		return false
	}
	c.users++
	return true
}

func (c *reusableConn) release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.users--
	c.lastUse = time.Now()
}

// connUse is one round trip's use of the connections that a transport picks for it.
type connUse struct {
	// limit is nil if any connection will do.
	limit *reuseLimit
	began time.Time
	conn  *reusableConn
	idle  time.Duration // of conn, when it was picked
}

// admit reports whether the request may be sent on a connection. If not, that has been closed.
func (u *connUse) admit(picked httptrace.GotConnInfo) bool {
	u.end() // the transport has given up on the one before
	conn, ok := unwrapConn[*reusableConn](picked.Conn)
	if !ok {
		return true
	}
	tooOld := false
	if u.limit != nil {
		tooOld = picked.IdleTime > u.limit.get()
		u.limit.sawOpen(picked.IdleTime)
	}
	if !conn.acquire(u.began, tooOld) {
		picked.Conn.Close()
		return false
	}
	u.conn, u.idle = conn, picked.IdleTime
	return true
}

// sawHangUp records that the app closed the connection without a response.
func (u *connUse) sawHangUp() {
	if u.limit != nil && u.idle > 0 {
		u.limit.sawClosed(u.idle)
	}
}

func (u *connUse) end() {
	if u.conn != nil {
		u.conn.release()
		u.conn = nil
	}
}

// unwrapConn returns the first connection of type T among conn and those that it wraps.
func unwrapConn[T net.Conn](conn net.Conn) (inner T, ok bool) {
	for {
		if inner, ok = conn.(T); ok {
			return inner, true
		}
		wrapper, wraps := conn.(interface{ NetConn() net.Conn })
		if !wraps {
			return inner, false
		}
		conn = wrapper.NetConn()
	}
}
