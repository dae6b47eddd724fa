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

	"dormouse/watcher"
)

// Between nodes, the hop header marks a question for an auth server, and says in
// the response what became of it. No client can send it: a node that passes a
// request on always writes that header itself.
const (
	authHopPrefix = "auth?"
	authAnswered  = "answered"
	authMoved     = "moved"
	authFailed    = "failed"
)

// authQuestion is a request for an auth server that has a route.
type authQuestion struct {
	request *http.Request
	// alias is the auth server's, and service is the one whose visitor is being checked.
	alias, service string
	// timeout is for the response, once the server is awake.
	timeout time.Duration
	// byPeer is set if another node asks. Its question is not passed on.
	byPeer bool
	// from is the visitor, who may sign in the connection to the auth server.
	from requester
	// watchClient is called before a wait, as [exchange.watchHeldClient] is.
	watchClient func() (stop func())
}

// askAuthRoute asks an auth server by way of the node that owns it, which alone can wake it and keep it awake.
func (p *Proxy) askAuthRoute(ctx context.Context, q authQuestion) (response *authResponse, err error) {
	route := p.table.Load().routeOf(q.alias)
	if route == nil && p.elsewhere != nil && !q.byPeer {
		host, _, _ := strings.Cut(q.alias, "/")
		route = p.routeElsewhere(host)
	}
	if route == nil {
		return nil, fmt.Errorf("forward_auth names the route %q, which does not exist", q.alias)
	}
	if route.Owner != nil {
		stopWatching := q.watchClient()
		here, err := callOwner(ctx, route, q.byPeer, func(peer *Peer) (err error) {
			response, err = p.askPeer(ctx, peer, q)
			return err
		})
		stopWatching()
		if !here {
			return response, err
		}
	}

	visitor := watcher.Visitor{What: "a visitor of " + q.service + " being checked"}
	visit := &watcher.HTTPVisit{Visit: watcher.Visit{Context: ctx, Visitor: visitor}, Host: q.request.Host}
	stopWatching := q.watchClient()
	lease, err := route.Service.Lease(visit, route.Route)
	stopWatching()
	if err != nil {
		return nil, err
	}
	defer lease.Return()
	ctx, cancel := context.WithTimeout(ctx, q.timeout)
	defer cancel()
	return p.sendAuthQuestion(q.from, route, lease.Target, q.aimedAt(ctx, route, lease.Target))
}

func (p *Proxy) sendAuthQuestion(from requester, route *Route, target *watcher.Target, request *http.Request) (*authResponse, error) {
	b := p.backend(route, target)
	private := p.private.toRoute(from, route, b, request)
	if private != nil {
		return fetchAuthResponse(private, request)
	}
	return fetchAuthResponse(b, request)
}

func (q authQuestion) aimedAt(ctx context.Context, route *Route, target *watcher.Target) *http.Request {
	request := q.request.Clone(ctx)
	request.URL.Scheme, request.URL.Host = route.urlScheme(), target.Address
	return request
}

// askPeer has another node ask. It fails with [ErrMoved] if it is worth looking for the owner again.
func (p *Proxy) askPeer(ctx context.Context, peer *Peer, q authQuestion) (*authResponse, error) {
	via := &peer.http1
	request := q.aimedAt(ctx, &via.route, &via.target)
	request.Header.Set(hopHeader, authHopPrefix+url.Values{"route": {q.alias}, "service": {q.service}, "timeout": {q.timeout.String()}}.Encode())
	q.from.shared = true // as the other node has to assume, since it is not told who the visitor is
	response, err := p.sendAuthQuestion(q.from, &via.route, &via.target, request)
	if err != nil {
		return nil, errors.Join(ErrMoved, err)
	}
	switch response.header.Get(hopHeader) {
	case authAnswered:
		response.header.Del(hopHeader)
		return response, nil
	case authMoved:
		return nil, ErrMoved
	case authFailed:
		return nil, fmt.Errorf("%s: %s", via.route.ServiceName, response.body)
	}
	return nil, fmt.Errorf("%s owns the route %q, but cannot ask it for another node; upgrade that node", via.route.ServiceName, q.alias)
}

func isAuthQuestion(r *http.Request) bool {
	return strings.HasPrefix(r.Header.Get(hopHeader), authHopPrefix) && r.Context().Value(fromPeer{}) != nil
}

// serveAuthQuestion asks an auth server for another node.
func (p *Proxy) serveAuthQuestion(w http.ResponseWriter, r *http.Request) {
	response, err := p.askForPeer(r)
	outcome := authAnswered
	if err != nil {
		response = &authResponse{status: http.StatusBadGateway, body: []byte(err.Error())}
		outcome = authFailed
	}
	if errors.Is(err, ErrMoved) {
		outcome = authMoved
	}
	w.Header()["Content-Type"] = nil // or net/http would guess one
	maps.Copy(w.Header(), response.header)
	w.Header().Set(hopHeader, outcome)
	hurry(w, r)
	w.WriteHeader(response.status)
	_, _ = w.Write(response.body) // the node may have left
}

func (p *Proxy) askForPeer(r *http.Request) (*authResponse, error) {
	terms, err := url.ParseQuery(strings.TrimPrefix(r.Header.Get(hopHeader), authHopPrefix))
	if err != nil {
		return nil, err
	}
	timeout, err := time.ParseDuration(terms.Get("timeout"))
	if err != nil {
		return nil, err
	}
	request := &http.Request{Method: http.MethodGet, URL: r.URL, Host: r.Host, Header: r.Header.Clone()}
	request.Header.Del(hopHeader)
	from := requesterOf(r)
	from.shared = true
	return p.askAuthRoute(r.Context(), authQuestion{
		request: request, alias: terms.Get("route"), service: terms.Get("service"), timeout: timeout, byPeer: true,
		from: from, watchClient: func() func() { return func() {} }, // a question has no body
	})
}
