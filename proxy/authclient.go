package proxy

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/upstream"
	"dormouse/watcher"
)

// Between nodes, the hop header marks a request as a call to an auth server, and gives the outcome of that
// call in the response. No client can send it: a node that relays a request always writes that header itself.
const (
	authHopPrefix = "auth?"
	authResponded = "answered"
	authMoved     = "moved"
	authFailed    = "failed"
)

// SendAuthRequest sends a request of forward auth to the auth server, and logs a failure unless the client has left. If that server
// has a route, the request goes by way of it and wakes the server, and auth.Timeout counts only from the end of the wake.
func (x *exchange) SendAuthRequest(auth *config.ForwardAuth, request *http.Request) (res *guard.AuthResponse, err error) {
	c := &x.client
	p, ctx := c.proxy, c.request.Context()
	if auth.Route != "" {
		call := &authCall{proxy: p, request: request, alias: auth.Route, service: x.route.ServiceName, timeout: auth.Timeout, from: c.requester(), client: c}
		res, err = call.do(ctx)
	} else {
		ctx, cancel := context.WithTimeout(ctx, auth.Timeout)
		defer cancel()
		res, err = guard.FetchAuthResponse(p.upstream.ExternalRoundTripper(p.alive, c.requester(), x.route.Route, request), request.WithContext(ctx))
	}
	if err != nil && ctx.Err() == nil {
		p.log.Warn("the auth server failed", "service", x.route.ServiceName, "error", err)
	}
	return res, err
}

// authCall is one request to an auth server that has a route. It is a [leaser].
type authCall struct {
	proxy   *Proxy
	request *http.Request
	// alias names the auth server's route, and service is the service whose visitor is being checked.
	alias, service string
	// timeout is for the response, once the auth server is awake.
	timeout time.Duration
	// from is the visitor, who may sign in the connection to the auth server.
	from upstream.Requester
	// client is the visitor's request. It is nil if a peer has sent the call, which is then not relayed again.
	client *downstream
}

// do returns the auth server's response to the call. If this node owns that server, do wakes it and keeps a lease until the response
// has been read. Otherwise it has the owner make the call, or fails with [ErrMoved] if the call itself came from a peer.
func (c *authCall) do(ctx context.Context) (*guard.AuthResponse, error) {
	a := acquirer{proxy: c.proxy, client: c.client, noRelay: c.client == nil}
	route := c.findRoute(c.proxy.table.Load())
	if route == nil && !a.noRelay {
		host, _, _ := strings.Cut(c.alias, "/")
		route = c.proxy.routeElsewhere(host)
	}
	if route == nil {
		return nil, fmt.Errorf("forward_auth names the route %q, which does not exist", c.alias)
	}
	for {
		switch got, err := a.acquire(ctx, route, c); {
		case err != nil:
			return nil, err
		case got.retry != nil:
			route = got.retry
		case got.peer != nil:
			if res, err := c.relay(ctx, got.peer); !errors.Is(err, ErrMoved) {
				return res, err
			}
			a.ownerStale = true
		default:
			defer got.lease.Return()
			ctx, cancel := context.WithTimeout(ctx, c.timeout)
			defer cancel()
			return c.send(c.request.Clone(ctx), c.from, route, got.lease.Target)
		}
	}
}

func (c *authCall) findRoute(t *table) *Route { return t.routeByAlias(c.alias) }

// takeLease takes a lease on the auth server, and wakes it if it is asleep.
func (c *authCall) takeLease(ctx context.Context, route *Route) (watcher.Lease, error) {
	defer c.client.watchWhileHeld()()
	visitor := watcher.Visitor{What: "a visitor of " + c.service + " being checked"}
	return route.Service.Lease(&watcher.HTTPVisit{Visit: watcher.Visit{Context: ctx, Visitor: visitor}, Host: c.request.Host}, route.Route)
}

// send points request, a copy of the call's own, at target, and returns the response.
func (c *authCall) send(request *http.Request, from upstream.Requester, route *Route, target *watcher.Target) (*guard.AuthResponse, error) {
	request.URL.Scheme, request.URL.Host = route.urlScheme(), target.Address
	return guard.FetchAuthResponse(c.proxy.upstream.RoundTripper(from, route.destination(target), request), request)
}

// relay has peer make the call. It fails with [ErrMoved] if the owner should be searched for again.
func (c *authCall) relay(ctx context.Context, peer *Peer) (*guard.AuthResponse, error) {
	defer c.client.watchWhileHeld()()
	via, request, from := &peer.http1, c.request.Clone(ctx), c.from
	request.Header.Set(hopHeader, authHopPrefix+url.Values{"route": {c.alias}, "service": {c.service}, "timeout": {c.timeout.String()}}.Encode())
	from.Shared = true // as the peer has to assume, since it is not told who the visitor is
	res, err := c.send(request, from, &via.route, &via.target)
	if err != nil {
		return nil, errors.Join(ErrMoved, err)
	}
	switch res.Header.Get(hopHeader) {
	case authResponded:
		res.Header.Del(hopHeader)
		return res, nil
	case authMoved:
		return nil, ErrMoved
	case authFailed:
		return nil, fmt.Errorf("%s: %s", via.route.ServiceName, res.Body)
	}
	return nil, fmt.Errorf("%s owns the route %q, but cannot ask it for another node; upgrade that node", via.route.ServiceName, c.alias)
}

// isPeerAuthCall reports whether r is a call to an auth server that another node has relayed.
func isPeerAuthCall(r *http.Request) bool {
	return r.Header[hopHeader] != nil && strings.HasPrefix(r.Header.Get(hopHeader), authHopPrefix) && isFromPeer(r)
}

// servePeerAuthCall calls an auth server for another node, and sends that node the response and the outcome.
func (p *Proxy) servePeerAuthCall(w http.ResponseWriter, r *http.Request) {
	res, err := p.doPeerAuthCall(r)
	outcome := authResponded
	if err != nil {
		res = &guard.AuthResponse{Status: http.StatusBadGateway, Body: []byte(err.Error())}
		outcome = authFailed
	}
	if errors.Is(err, ErrMoved) {
		outcome = authMoved
	}
	w.Header()["Content-Type"] = nil // or net/http would guess one
	maps.Copy(w.Header(), res.Header)
	w.Header().Set(hopHeader, outcome)
	setClientDeadlines(w, r)
	w.WriteHeader(res.Status)
	_, _ = w.Write(res.Body) // the node may have left
}

// doPeerAuthCall decodes the call to an auth server that another node has relayed in r, and makes it.
func (p *Proxy) doPeerAuthCall(r *http.Request) (*guard.AuthResponse, error) {
	fields, err := url.ParseQuery(strings.TrimPrefix(r.Header.Get(hopHeader), authHopPrefix))
	if err != nil {
		return nil, err
	}
	call := &authCall{proxy: p, alias: fields.Get("route"), service: fields.Get("service"), from: requesterOf(r)}
	if call.timeout, err = time.ParseDuration(fields.Get("timeout")); err != nil {
		return nil, err
	}
	call.from.Shared = true
	call.request = &http.Request{Method: http.MethodGet, URL: r.URL, Host: r.Host, Header: r.Header.Clone()}
	call.request.Header.Del(hopHeader)
	return call.do(r.Context())
}
