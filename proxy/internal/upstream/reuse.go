package upstream

import (
	"errors"
	"net"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/proxy/internal/netutil"
)

const (
	// firstReuseLimit applies until something is known of an app. It is longer than the pauses on a busy connection.
	firstReuseLimit = 10 * time.Millisecond
	// maxReuseLimit is an idle time after which a new connection costs too little to be worth any risk.
	maxReuseLimit = 250 * time.Millisecond
	// maxDiscards bounds how often one request may be given a connection that is discarded. Once is usual.
	maxDiscards = 64
	// discardPause is how much longer the pause becomes after each discarded connection. The first pause is zero.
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

// recordOpen raises the limit to half of idle, the time after which a connection was still open, but not above maxReuseLimit. It
// never lowers the limit. Of two concurrent calls one may have no effect, which a later call makes up for.
func (l *reuseLimit) recordOpen(idle time.Duration) {
	if safe := min(idle/2, maxReuseLimit); safe > l.get() {
		l.nanoseconds.Store(int64(safe))
	}
}

// recordClosed lowers the limit to half of idle, the idle time of a connection on which a request was lost.
// It never raises the limit.
func (l *reuseLimit) recordClosed(idle time.Duration) {
	if safe := idle / 2; safe < l.get() {
		l.nanoseconds.Store(int64(safe))
	}
}

// reusableConn is a transport's connection to an app. In HTTP/2 several requests may be given
// it at the same moment, so it counts them, to keep one from discarding it while another uses it.
type reusableConn struct {
	net.Conn

	mu sync.Mutex
	// users counts the round trips under way, and lastUse is when the last one ended.
	users     int
	lastUse   time.Time
	discarded bool
}

func (c *reusableConn) CloseWrite() error { return netutil.CloseWrite(c.Conn) }

// acquire reports whether a round trip may use the connection, which it may unless that has been discarded. If so, the caller must
// call release. tooOld discards the connection, unless another round trip is using it or has used it since began.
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

// release ends the use that acquire has allowed.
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
	idle  time.Duration // how long conn had been idle when it was picked
}

// begin reports whether the request may be sent on the connection that the transport has picked, and releases any earlier
// one. It closes a connection that has been idle for too long. The idle time may also raise the reuse limit.
func (u *connUse) begin(picked httptrace.GotConnInfo) bool {
	u.end() // the transport has given up on the previous connection, if there was one
	conn, ok := netutil.Unwrap[*reusableConn](picked.Conn)
	if !ok {
		return true
	}
	tooOld := false
	if u.limit != nil {
		tooOld = picked.IdleTime > u.limit.get()
		u.limit.recordOpen(picked.IdleTime)
	}
	if !conn.acquire(u.began, tooOld) {
		picked.Conn.Close()
		return false
	}
	u.conn, u.idle = conn, picked.IdleTime
	return true
}

// recordLostRequest tells the reuse limit that the app closed the connection without a response. It does
// nothing if no limit applies, or if the connection had not been idle.
func (u *connUse) recordLostRequest() {
	if u.limit != nil && u.idle > 0 {
		u.limit.recordClosed(u.idle)
	}
}

// end releases the connection that the round trip has been using, if any.
func (u *connUse) end() {
	if u.conn != nil {
		u.conn.release()
		u.conn = nil
	}
}
