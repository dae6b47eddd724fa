package proxy

import (
	"cmp"
	"net/netip"
	"time"

	"dormouse/config"
)

// statusClientGone is nginx's status for a request whose client left before the response.
const statusClientGone = 499

type recordKind string

const (
	recordRequest recordKind = "request"
	// recordUpgraded is for the connection that follows a request with the status 101, such as a WebSocket.
	recordUpgraded recordKind = "upgraded"
	recordTCP      recordKind = "tcp"
	recordUDP      recordKind = "udp"
)

// record describes an HTTP request, an upgraded connection, a TCP connection or a UDP
// flow that has ended. In a cluster, only the node that the client came to makes one.
type record struct {
	kind recordKind
	// client is the zero address if it is not known, and user is empty unless a guard on this node has verified one.
	client netip.Addr
	user   string
	// service is empty if no route matched.
	service string
	// host is a request's Host header, or a TCP connection's TLS server name. method and path are only for HTTP.
	method, host, path string
	// status is only for HTTP. err is only for TCP and UDP, and says why the client did not reach the app.
	status int
	err    error
	// bytesIn and bytesOut count the payload from and to the client: bodies, stream bytes or datagrams, without HTTP headers.
	bytesIn, bytesOut int64

	began time.Time
	// held is the part of duration that was spent waiting for a wake or for the route's owner.
	duration, held time.Duration
}

// emit sets the duration of rec, and passes it to p.onRecord. It does nothing for the zero record, or if onRecord is nil.
func (p *Proxy) emit(rec record) {
	if p.onRecord != nil && rec.kind != "" {
		rec.duration = time.Since(rec.began)
		p.onRecord(rec)
	}
}

// emitRecord emits the [record] of a request that has ended, with its byte counts and its status, which is 499 if no response began.
func (x *exchange) emitRecord() {
	c := &x.client
	rec := x.newRecord(recordRequest)
	rec.status = cmp.Or(c.status, statusClientGone)
	rec.bytesOut = c.written
	if c.upload != nil {
		rec.bytesIn = c.upload.received.Load()
	}
	c.proxy.emit(rec)
}

// newRecord returns a record of the request without its status and byte counts. It returns the zero
// record, which is never emitted, if nobody listens or if a peer has sent the request: that node records it.
// It identifies the client if the request has passed no guards.
func (x *exchange) newRecord(kind recordKind) record {
	r := &x.client.request
	if x.client.proxy.onRecord == nil || x.acquirer.hops > 0 {
		return record{}
	}
	rec := record{kind: kind, user: r.User, method: r.Method, host: r.Host, path: r.URL.Path, began: x.client.began, held: x.held}
	var realIP *config.RealIP
	if x.route != nil {
		rec.service, realIP = x.route.ServiceName, x.route.RealIP
	}
	if x.guarded == nil { // the request may have ended before anything identified its client
		r.Identify(realIP)
	}
	rec.client = r.Client
	return rec
}
