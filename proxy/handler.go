package proxy

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/upstream"
	"dormouse/proxy/internal/uri"
	"dormouse/watcher"
)

// handler is the proxy's [http.Handler]. It serves all listeners and all versions of HTTP.
type handler struct{ proxy *Proxy }

// ServeHTTP matches a route, applies its guards, acquires a lease or a peer, forwards the request, and records the outcome.
// A request that serveUnrouted responds to skips all of that. If a request ends without a response, its connection or stream is aborted.
func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if h.serveUnrouted(w, r) {
		return
	}
	x := newExchange(h.proxy, w, r)
	defer x.emitRecord()
	defer x.client.closeIfUploading()
	if refusal := x.match(); refusal != nil {
		x.refuse(refusal)
		return
	}
	for again := true; again; {
		again = x.attempt()
	}
	if x.client.status == 0 {
		// The request was abandoned, and net/http would respond to it with an empty 200.
		panic(http.ErrAbortHandler)
	}
}

// attempt takes the request from its route's guards to the response. It reports true
// if it has not responded, and the request needs another attempt, perhaps on another route.
func (x *exchange) attempt() (again bool) {
	if peer, _ := x.acquirer.knownOwner(x.route); peer != nil {
		return x.relay(peer) // the route's owner applies the guards
	}
	if refusal := x.guard(); refusal != nil {
		x.refuse(refusal)
		return false
	}

	heldSince := x.client.age()
	got, err := x.acquirer.acquire(&x.visit, x.route, x)
	x.held += x.client.age() - heldSince
	switch {
	case err != nil:
		if !errors.Is(err, errResponded) && x.client.request.Context().Err() == nil {
			x.refuse(wakeFailure(err, x.route))
		}
		return false
	case got.retry != nil:
		x.route = got.retry
		return true
	case got.peer != nil:
		return x.relay(got.peer)
	}

	switch rerouted, refusal := x.recheck(got.lease.Target); {
	case rerouted:
		got.lease.Return()
		again = true
	case refusal != nil:
		got.lease.Return()
		x.refuse(refusal)
	case x.streaming:
		// The stream has returned its lease.
		wakeStream{&x.client}.send(wakeEvent{Type: watcher.EventReady, Message: "Ready", Timestamp: time.Now()})
	default:
		again = x.forward(x.route, got.lease)
	}
	if again {
		x.acquirer.retries++
	}
	return again
}

// serveUnrouted responds to r, and reports true, if it is a certificate authority's challenge, a peer's call
// to an auth server, or an HTTPS request for the host of a TCP route, which gets 421.
func (h handler) serveUnrouted(w http.ResponseWriter, r *http.Request) bool {
	p := h.proxy
	switch {
	case r.TLS != nil && p.table.Load().streamRoute(streamKey{httpsPort, uri.HostName(r.Host)}) != nil:
		// The host belongs to a TCP route. A browser reuses a connection for any
		// name that our certificate covers, and a 421 makes it open a new one.
		setClientDeadlines(w, r)
		http.Error(w, "This site needs a connection of its own.", http.StatusMisdirectedRequest)
	case r.TLS == nil && p.https.Challenge != nil && p.https.Challenge(w, r):
		setClientDeadlines(w, r)
	case isPeerAuthCall(r):
		p.servePeerAuthCall(w, r)
	default:
		return false
	}
	return true
}

// exchange is the progress of one HTTP request through the proxy, over all of its attempts.
// It and [forwarder] are allocated for every request, and each fits in 512 bytes.
type exchange struct {
	client   downstream
	acquirer acquirer
	// visit is the context for a lease. It tells the watcher who is asking.
	visit watcher.HTTPVisit

	// route is nil until the request has matched one. guarded is the route whose guards it has passed.
	route, guarded *Route
	// quiet is the rule by which the request neither wakes its service nor keeps it awake, or nil.
	quiet *config.QuietRule
	// held is how long the request has waited for a lease or a peer.
	held    time.Duration
	history upstream.History
	// streaming is set once the response has begun as a stream of wake events.
	streaming bool
}

// newExchange begins the exchange for r. If a peer has relayed r, the exchange sees the request as the client sent it.
func newExchange(p *Proxy, w http.ResponseWriter, r *http.Request) *exchange {
	r, hops := unwrapHop(r)
	now, settings := time.Now(), p.settings.Load()
	x := new(exchange)
	x.acquirer = acquirer{proxy: p, client: &x.client, hops: hops}
	x.client = downstream{
		ResponseWriter: w, proxy: p, loadingPage: settings.LoadingPage, announcedTrailers: r.Trailer.Clone(), activity: activity{began: now},
		request: guard.Request{Request: r, Settings: &settings.Edge, NoRedirect: settings.NoRedirect, Auth: x, CheckedAt: now},
	}
	x.visit.Host = r.Host
	x.visit.Visit = watcher.Visit{Context: r.Context(), Visitor: watcher.Visitor{What: r.Method, Path: r.URL.Path, Agent: r.UserAgent()}}
	return x
}

// match sets the request's route, which may be one that only another node has.
// It returns a refusal if the request is malformed or has no route.
func (x *exchange) match() *guard.Refusal {
	p, r := x.client.proxy, x.client.request.Request
	if refusal := checkHostAndTarget(r); refusal != nil {
		return refusal
	}
	t := p.table.Load()
	if x.route = x.findRoute(t); x.route == nil && x.acquirer.hops == 0 {
		x.route = p.routeElsewhere(uri.HostName(r.Host))
	}
	if x.route == nil {
		return unknownHost(t.complete)
	}
	return nil
}

// guard identifies the client and applies the route's guards, unless the request has already passed them. It returns
// their refusal, or a 400 if the path matters and can be read in more than one way, and otherwise nil.
func (x *exchange) guard() *guard.Refusal {
	route, r := x.route, &x.client.request
	if x.guarded == route {
		return nil
	}
	t := x.client.proxy.table.Load()
	pathMatters := t.pathMatters(r.Request, route)
	r.SetChain(t.chainOf(route), pathMatters)
	x.visit.From = r.Client
	if pathMatters && t.isAmbiguous(r.Request, route) {
		return badRequest("This path can be read in more than one way.")
	}
	if refusal := r.Check(); refusal != nil {
		return withDetails(refusal, refusal.Cause, route)
	}
	x.guarded = route
	return nil
}

func (x *exchange) findRoute(t *table) *Route {
	return t.match(x.client.request.Request, x.client.proxy.resolve)
}

// takeLease takes the lease that the request needs on this node. Most requests wait until the service is awake, a
// browser waits only a moment, and a quiet request does not wait. If the request is not going to be forwarded,
// takeLease responds with a redirect, a quiet rule's response or the loading page, and returns [errResponded]. For
// eventsPath it streams the wake's events, and its result is a lease that has already been returned.
func (x *exchange) takeLease(ctx context.Context, route *Route) (lease watcher.Lease, err error) {
	c, r := &x.client, x.client.request.Request
	if x.streaming {
		return wakeStream{c}.awaitWake(ctx, route)
	}
	path := route.pathBelowPrefix(r)
	if path == "" && route.stripsPrefix() && guard.IsNavigation(r) {
		c.refuse(redirectToSlash(route, r))
		return lease, errResponded
	}
	x.quiet = quietRuleForRequest(route, &c.request, cmp.Or(path, "/"))
	switch {
	case x.quiet != nil:
		if lease, err = route.Service.LeaseQuietly(route.Route); errors.Is(err, watcher.ErrAsleep) {
			c.refuse(asleepResponse(x.quiet))
			return lease, errResponded
		}
		return lease, err
	case path == loadingPath, path == "/$godoxy/loading":
		return lease, serveLoadingPath(ctx, c, route)
	case path == eventsPath, path == "/$godoxy/wake-events":
		wakeStream{c}.begin()
		x.streaming = true
		x.acquirer.noRelay = true // the response has begun here
		return wakeStream{c}.awaitWake(ctx, route)
	}

	if !route.Sleep.NoLoadingPage && wantsLoadingPage(r) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, route.Sleep.LoadingPageAfter, errStillWaking)
		defer cancel()
	}
	stopWatching := c.watchWhileHeld()
	lease, err = route.leaseForPath(ctx, r.URL.Path)
	stopWatching()
	if errors.Is(err, errStillWaking) {
		serveLoadingPage(c, route, "")
		return lease, errResponded
	}
	return lease, err
}

// recheck matches and guards the request again, if target became ready after the request was last checked.
// The earlier decision may be out of date then: an auth server may read its rules from the labels of running
// containers, and the routes may have changed during the wait. If rerouted is true, x.route is the new route.
// A request that no longer matches any route keeps the one that it had, with its guards.
func (x *exchange) recheck(target *watcher.Target) (rerouted bool, refusal *guard.Refusal) {
	if target == nil || target.ReadyAt.Before(x.client.request.CheckedAt) {
		return false, nil
	}
	x.client.request.CheckedAt = time.Now()
	if current := x.findRoute(x.client.proxy.table.Load()); current != nil {
		rerouted = current.Route != x.route.Route
		x.route = current // even if its settings are the same, the other routes of its app may have changed
	}
	if rerouted {
		return true, nil
	}
	x.guarded = nil
	return false, x.guard()
}

// relay forwards the request to the node that owns its route. It reports true if
// it has not responded, and the request should be sent again after a search for the owner.
func (x *exchange) relay(peer *Peer) (again bool) {
	via := &peer.http1
	if x.client.request.ProtoMajor > 1 {
		via = &peer.http2
	}
	x.guarded = nil
	x.client.request.DeferToPeer(via.route.chain, x.route.RoutingHeader)
	x.acquirer.ownerStale = x.forward(&via.route, watcher.Lease{Target: &via.target})
	return x.acquirer.ownerStale
}

// forward sends the request to the lease's target, passes back the response or a refusal, and returns the lease, unless
// an upgraded connection keeps it. route is the request's own, or a peer's. forward reports true if it has not
// responded, and the request may be sent again. If the target may be down, it then has the target probed again.
func (x *exchange) forward(route *Route, lease watcher.Lease) (again bool) {
	c := &x.client
	defer func() {
		if !c.upgraded { // an upgraded connection keeps the lease until it closes
			lease.Return()
		}
	}()
	ctx := c.request.Context()
	c.beginUpload()
	cutOff := lease.Tenure // a context that ends when the request has to be cut off, or nil
	if route.MaxSilence > 0 {
		var stop func()
		cutOff, stop = c.withSilenceLimit(cutOff, route.MaxSilence)
		defer stop()
	}
	if cutOff != nil {
		defer c.cutOffWhenDone(cutOff)()
	}

	f := &forwarder{client: c, route: route}
	err := x.roundTrip(f, lease)
	switch {
	case err == nil:
	case x.quiet != nil && lease.Tenure != nil && lease.Tenure.Err() != nil:
		c.refuse(asleepResponse(x.quiet))
	case cutOff != nil && cutOff.Err() != nil: // before the next case, since cutting an upload off ends ctx too
		c.refuse(cutOffFailure(context.Cause(cutOff), route))
	case ctx.Err() != nil: // the client has left
	case c.upload != nil && c.upload.failed.Load():
		c.refuse(badRequest("The body of the request could not be read."))
	default:
		resend, recheckTarget := f.attempt.ShouldResend(err, route.destination(lease.Target), x.acquirer.retries)
		if resend && x.acquirer.mayRetry() {
			x.history = f.attempt.History
			if recheckTarget {
				lease.Doubt()
			}
			return true
		}
		c.proxy.log.Warn("request failed", "service", route.ServiceName, "error", err)
		c.refuse(forwardFailure(err, route))
	}
	return false
}

// roundTrip sends the request with f, and passes on the response or the
// upgrade. It returns an error only if no response to the client has begun. If a peer
// responds that it was not the known owner, roundTrip has the route forget its owner.
func (x *exchange) roundTrip(f *forwarder, lease watcher.Lease) error {
	f.prepareRequest(lease.Address, x.history, x.acquirer.hops)
	defer f.attempt.ReleaseBody()
	res, err := x.client.proxy.upstream.Send(f.route.destination(lease.Target), &f.attempt)
	if err != nil {
		return err
	}
	if f.route.isPeer && res.Header[staleHeader] != nil {
		delete(res.Header, staleHeader)
		x.route.Owner.Forget()
	}
	if res.StatusCode == http.StatusSwitchingProtocols {
		return f.switchProtocols(res, lease, x.newRecord(recordUpgraded))
	}
	return f.copyResponse(res)
}

// refuse responds in the app's place. If a stream of wake events has begun, the refusal is its last event.
func (x *exchange) refuse(refusal *guard.Refusal) {
	if x.streaming {
		wakeStream{&x.client}.send(wakeEvent{Type: watcher.EventError, Message: refusal.Title, Error: refusal.Detail, Timestamp: time.Now()})
	} else {
		x.client.refuse(refusal)
	}
}
