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
	// maxDiscards bounds how many connections one request may discard. The second is nearly always new.
	maxDiscards = 32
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

	mu        sync.Mutex
	lastUse   time.Time
	discarded bool
}

func (c *reusableConn) CloseWrite() error { return closeWrite(c.Conn) }

// admitConn reports whether a request may be sent on the connection that a transport has picked.
// One that has been idle for longer than reuse allows is discarded, and closed. reuse may be nil.
func admitConn(picked httptrace.GotConnInfo, reuse *reuseLimit) bool {
	c, ok := unwrapConn[*reusableConn](picked.Conn)
	if !ok {
		return true
	}
	c.mu.Lock()
	now := time.Now()
	if reuse != nil {
		idle := min(picked.IdleTime, now.Sub(c.lastUse))
		c.discarded = c.discarded || idle > reuse.get()
		reuse.sawOpen(idle)
	}
	c.lastUse = now
	discarded := c.discarded
	c.mu.Unlock()

	if discarded {
		picked.Conn.Close()
	}
	return !discarded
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
