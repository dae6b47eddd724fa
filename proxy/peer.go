package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"strconv"
	"strings"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/uri"
	"dormouse/watcher"
)

const (
	// hopHeader tells a peer how many nodes have relayed a request, and how its client came: "1 https 192.0.2.1:50000".
	hopHeader = "Dormouse-Hop"
	// staleHeader, in a response, tells the relaying node that the node it picked was not the owner, or was not sure of it.
	staleHeader = "Dormouse-Stale"
)

// ErrMoved is the error of a lease on a service that has passed to another node.
var ErrMoved = errors.New("another node serves it")

// Owner tells which node of a cluster serves a route. A nil peer means this node.
type Owner interface {
	// Known returns the owner from memory. ok is false if the owner is not known.
	Known() (peer *Peer, ok bool)
	// Find asks the cluster for the owner, and waits while the owner is unreachable.
	Find(ctx context.Context) (*Peer, error)
	// Forget drops the owner from memory.
	Forget()
}

// Link opens authenticated connections to another node.
type Link interface {
	// DialRequests connects to that node's [Proxy.ServePeers], and DialStreams to its [Proxy.ServePeerStreams].
	DialRequests(context.Context) (net.Conn, error)
	DialStreams(context.Context) (net.Conn, error)
}

// Peer is another node of the cluster.
type Peer struct {
	link Link
	// alive ends when the node is lost, which closes the connections to it.
	alive context.Context
	// A request keeps its version of HTTP across the link: gRPC needs HTTP/2, and upgrades need HTTP/1.
	http1, http2 peerUpstream
}

// peerUpstream is the route and the target by which requests are forwarded to a peer, as if it were an app.
type peerUpstream struct {
	route  Route
	target watcher.Target
}

// NewPeer returns a peer that is used until ctx ends.
func NewPeer(ctx context.Context, address string, link Link) *Peer {
	p := &Peer{link: link, alive: ctx}
	for scheme, via := range map[config.Scheme]*peerUpstream{config.HTTP: &p.http1, config.H2C: &p.http2} {
		via.route = Route{Route: &config.Route{Scheme: scheme}, ServiceName: "node " + address, chain: guard.EmptyChain(), isPeer: true}
		via.target = watcher.Target{Address: address, Context: ctx, Dial: link.DialRequests}
	}
	return p
}

// routeElsewhere returns a route for a host that only other nodes serve, or nil if none of them serves it.
func (p *Proxy) routeElsewhere(host string) *Route {
	if p.elsewhere == nil {
		return nil
	}
	owner := p.elsewhere(host)
	if owner == nil {
		return nil
	}
	return &Route{Route: new(config.Route), Owner: owner, Sleep: config.DefaultSleep(), chain: guard.EmptyChain()}
}

// peerListener marks the requests that arrive on it as coming from a peer.
type peerListener struct{ net.Listener }

type fromPeerKey struct{}

// ServePeers is like [Proxy.Serve], for the requests that other nodes relay.
// Those requests say who their client is, so l has to authenticate the nodes.
func (p *Proxy) ServePeers(l net.Listener) error { return p.serve(peerListener{l}) }

// baseContext returns the context for the requests on l. It records whether they come from peers.
func (p *Proxy) baseContext(l net.Listener) context.Context {
	if _, fromPeers := l.(peerListener); fromPeers {
		return context.WithValue(p.alive, fromPeerKey{}, true)
	}
	return p.alive
}

// isFromPeer reports whether r arrived by way of [Proxy.ServePeers].
func isFromPeer(r *http.Request) bool { return r.Context().Value(fromPeerKey{}) != nil }

// setHopHeaders prepares h, the headers for relaying r to a peer. The peer gets the client's X-Forwarded
// headers unchanged, and decides whether to trust them. hops is how many nodes have relayed r so far.
func setHopHeaders(h http.Header, r *http.Request, hops int) {
	for name, values := range r.Header {
		if guard.DescribesClient(name) {
			h[name] = values
		}
	}
	h[hopHeader] = []string{strconv.Itoa(hops+1) + " " + uri.Scheme(r.TLS != nil) + " " + r.RemoteAddr}
}

// unwrapHop removes the hop header from r. If a peer has sent r, it returns a request with
// the client's own address and scheme, and how many nodes have relayed it. Otherwise it returns r and zero.
func unwrapHop(r *http.Request) (_ *http.Request, hops int) {
	if r.Header[hopHeader] == nil {
		return r, 0
	}
	hop := strings.Fields(r.Header.Get(hopHeader))
	delete(r.Header, hopHeader)
	if len(hop) != 3 || !isFromPeer(r) {
		return r, 0
	}
	hops, _ = strconv.Atoi(hop[0])
	r = r.WithContext(r.Context())
	r.RemoteAddr = hop[2]
	if hop[1] == "https" {
		r.TLS = &tls.ConnectionState{}
	}
	return r, hops
}
