package proxy

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"strings"

	"dormouse/config"
	"dormouse/watcher"
)

const (
	// hopHeader tells a peer how the client came: "1 https 192.0.2.1:50000".
	hopHeader = "Dormouse-Hop"
	// staleHeader tells the sender that it has picked the wrong node, or an unsure one.
	staleHeader = "Dormouse-Stale"
	// maxHops bounds a chase after an owner that keeps changing. Each hop after the first follows a fresh look.
	maxHops = 8
)

// peerListener marks the requests that come over it as a peer's.
type peerListener struct{ net.Listener }

type fromPeer struct{}

// ServePeers is like [Proxy.Serve], for the requests that other nodes pass on.
// They say who the client is, so l has to authenticate them.
func (p *Proxy) ServePeers(l net.Listener) error { return p.serve(peerListener{l}) }

// takeHop makes a request from a peer look as it did there.
func (x *exchange) takeHop() {
	r := x.request
	hop := strings.Fields(r.Header.Get(hopHeader))
	if delete(r.Header, hopHeader); len(hop) != 3 || r.Context().Value(fromPeer{}) == nil {
		return
	}
	x.hops, _ = strconv.Atoi(hop[0])
	x.request = r.WithContext(r.Context())
	if x.request.RemoteAddr = hop[2]; hop[1] == "https" {
		x.request.TLS = &tls.ConnectionState{}
	}
}

// describeHop leaves the owner to judge the client's word, as if it had come there.
func (x *exchange) describeHop(h http.Header) {
	r := x.request
	for name, values := range r.Header {
		if describesClient(name) {
			h[name] = values
		}
	}
	h[hopHeader] = []string{strconv.Itoa(x.hops+1) + " " + origin{secure: r.TLS != nil}.scheme() + " " + r.RemoteAddr}
}

// passOn has the route's owner answer, unless that is this node. The owner
// applies the guards. Ours run only to spare a refused client a search.
func (x *exchange) passOn() (passed bool) {
	for {
		route := x.route
		peer, known := route.Owner.Known()
		if known && peer == nil && !x.stale {
			return false
		}
		if !known || x.stale || x.hops > 0 {
			if refusal := x.guard(); refusal != nil {
				x.refuse(*refusal)
				return true
			}
			if x.hops > 0 {
				x.Header().Set(staleHeader, "1")
			}
			var err error
			stopWatching := x.watchHeldClient()
			peer, err = x.search.find(x.request.Context(), route, x.hops)
			stopWatching()
			if err == nil && peer != nil && x.hops >= maxHops {
				err = fmt.Errorf("%w: its owner has changed %d times under one request", watcher.ErrUnavailable, x.hops)
			}
			if x.stale = false; err != nil {
				if x.request.Context().Err() == nil {
					x.proxy.log.Warn("cannot find a route's owner", "service", route.ServiceName, "error", err)
				}
				x.refuse(wakeFailure(err, route))
				return true
			} else if peer == nil {
				return false
			}
		}
		if x.stale = x.relay(peer); !x.stale {
			return true
		}
	}
}

// relay answers the request by way of a peer, unless it reports that the peer did not get it.
func (x *exchange) relay(peer *Peer) (again bool) {
	via := &peer.http1
	if x.request.ProtoMajor == 2 {
		via = &peer.http2
	}
	route := x.route
	defer func() { x.route = route }()
	x.route, x.relayed = &via.route, route.Owner
	// The owner runs the guards and filters the headers.
	x.guardState = guardState{counted: x.counted, checkedAt: x.checkedAt, filter: headerFilter{routing: route.RoutingHeader}}
	return x.deliver(watcher.Lease{Target: &via.target}, nil)
}

// heedPeer takes what is meant for us out of a peer's answer.
func (x *exchange) heedPeer(h http.Header) {
	if h[staleHeader] != nil {
		delete(h, staleHeader)
		x.relayed.Forget()
	}
}

// routeElsewhere returns a route for a host that only other nodes have, if one does.
func (p *Proxy) routeElsewhere(host string) *Route {
	owner := p.elsewhere(host)
	if owner == nil {
		return nil
	}
	return &Route{Route: &config.Route{Redirect: config.RedirectNever}, Owner: owner, Sleep: config.DefaultSleep()}
}
