package proxy

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

func (p *Proxy) serveHTTP(w http.ResponseWriter, r *http.Request) {
	if p.https.Challenge != nil && r.TLS == nil && p.https.Challenge(w, r) {
		hurry(w, r)
		return
	}
	if r.Header[hopHeader] != nil && isAuthQuestion(r) {
		p.serveAuthQuestion(w, r)
		return
	}
	now := time.Now()
	x := &exchange{ResponseWriter: w, proxy: p, settings: p.settings.Load(), request: r, activity: activity{origin: now}}
	x.checkedAt, x.trailerNames = now, announcedTrailers(r)
	x.visit.Host = r.Host
	x.visit.Visit = watcher.Visit{Context: r.Context(), Visitor: watcher.Visitor{What: r.Method, Path: r.URL.Path, Agent: r.UserAgent()}}
	defer x.finish()
	if r.Header[hopHeader] != nil {
		x.takeHop()
	}
	if refusal := checkForm(r); refusal != nil {
		x.refuse(*refusal)
		return
	}

	t := p.table.Load()
	if x.route = p.match(t, r); x.route == nil && p.elsewhere != nil && x.hops == 0 {
		x.route = p.routeElsewhere(hostName(r.Host))
	}
	if x.route == nil {
		x.refuse(unknownHost(t.complete))
		return
	}
	for x.attempts = 1; x.attempt(); {
		x.attempts++
	}
	if x.status == 0 {
		// The request was given up on, and net/http would answer it with an empty 200.
		panic(http.ErrAbortHandler)
	}
}

// attempt answers the request, unless it reports that another attempt should.
func (x *exchange) attempt() (again bool) {
	r := x.request
	if x.route.Owner != nil && x.passOn() {
		return false
	}
	if refusal := x.guard(); refusal != nil {
		x.refuse(*refusal)
		return false
	}
	path := x.path()
	if path == "" && x.route.Prefix != "" && !x.route.keepPrefix && isNavigation(r) {
		x.redirectBelow()
		return false
	}
	quiet := x.quietRule(cmp.Or(path, "/"))
	if quiet == nil {
		switch path { // those that dormouse keeps for itself on every host
		case "/$dormouse/loading", "/$godoxy/loading":
			return x.serveLoadingPath()
		case eventsPath, "/$godoxy/wake-events":
			x.serveWakeEvents()
			return false
		}
	}

	lease, err := x.lease(quiet != nil)
	switch {
	case err == nil:
	case quiet != nil && errors.Is(err, watcher.ErrAsleep):
		x.refuse(asleep(quiet))
		return false
	case errors.Is(err, errStillWaking):
		x.serveLoadingPage("")
		return false
	case errors.Is(err, ErrMoved) && x.route.Owner != nil:
		x.stale = true
		x.attempts-- // the search has a limit of its own
		return true
	default:
		return x.leaseFailed(err)
	}
	rerouted, refusal := x.recheck(lease.Target)
	if rerouted || refusal != nil {
		lease.Return()
		if refusal != nil {
			x.refuse(*refusal)
		}
		return rerouted
	}
	return x.deliver(lease, quiet)
}

// deliver is the part of an attempt that needs a lease, which it returns.
func (x *exchange) deliver(lease watcher.Lease, quiet *config.QuietRule) (again bool) {
	r := x.request
	defer func() {
		if !x.upgraded { // or the lease has gone with the connection
			lease.Return()
		}
	}()
	x.beginUpload()
	tenure := lease.Tenure
	if limit := x.route.MaxSilence; limit > 0 {
		var stop func()
		tenure, stop = x.untilSilent(tenure, limit)
		defer stop()
	}
	if tenure != nil {
		defer x.limitTo(tenure)()
	}

	d := &delivery{client: x, fresh: x.fresh}
	switch err := x.forward(lease, d); {
	case err == nil:
	case quiet != nil && lease.Tenure != nil && lease.Tenure.Err() != nil:
		x.refuse(asleep(quiet))
	case tenure != nil && tenure.Err() != nil: // early, since cutting an upload ends r's context
		x.refuse(cutShort(context.Cause(tenure), x.route))
	case r.Context().Err() != nil:
	case x.upload != nil && x.upload.broken.Load():
		x.refuse(brokenUpload())
	case d.crossedClose(err) && x.attempts < maxAttempts:
		x.fresh = true
		return true
	case x.mayResend(d, err) && (!x.route.isStatic() || x.attempts == 1 && !isTimeout(err)):
		lease.Doubt()
		return true
	default:
		x.proxy.log.Warn("request failed", "service", x.route.ServiceName, "error", err)
		x.refuse(forwardFailure(err, x.route))
	}
	return false
}

// path is the request's, past the route's prefix.
func (x *exchange) path() string {
	path := x.request.URL.Path
	return path[min(len(x.route.Prefix), len(path)):]
}

// redirectBelow adds the slash without which the app's relative links would leave the prefix.
func (x *exchange) redirectBelow() {
	target := x.route.Prefix + "/"
	if query := x.request.URL.RawQuery; query != "" {
		target += "?" + query
	}
	x.refuse(*redirect(http.StatusPermanentRedirect, target))
}

// lease waits for the service: to the end, for a browser only a moment, and for a quiet request not at all.
func (x *exchange) lease(quiet bool) (watcher.Lease, error) {
	if quiet {
		return x.route.Service.LeaseQuietly(x.route.Route)
	}
	r, sleep := x.request, &x.route.Sleep
	var ctx context.Context = &x.visit
	if !sleep.NoLoadingPage && wantsLoadingPage(r) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, sleep.LoadingPageAfter, errStillWaking)
		defer cancel()
	}
	stopWatching := x.watchHeldClient()
	defer stopWatching()
	return x.route.lease(ctx, r.URL.Path)
}

// lease takes a lease on behalf of a request for path.
func (r *Route) lease(ctx context.Context, path string) (watcher.Lease, error) {
	if only := r.Sleep.StartEndpoint; only != "" && path != only {
		return r.Service.LeaseIfAwake(ctx, r.Route)
	}
	return r.Service.Lease(ctx, r.Route)
}

func (x *exchange) leaseFailed(err error) (again bool) {
	if next := x.successor(err); next != nil && x.attempts < maxAttempts {
		x.route = next
		return true
	}
	if x.request.Context().Err() == nil {
		x.refuse(wakeFailure(err, x.route))
	}
	return false
}

func (x *exchange) successor(err error) *Route {
	return x.proxy.successor(x.request.Context(), x.route, err, func(t *table) *Route { return x.proxy.match(t, x.request) })
}
