package proxy

import (
	"context"
	"errors"
	"net/http"
	"net/http/httputil"
	"strings"

	"dormouse/config"
	"dormouse/watcher"
)

func (p *Proxy) serveHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{ResponseWriter: w, proxy: p, request: r}
	defer x.finish()

	t := p.table.Load()
	if x.route = p.match(t, r); x.route == nil {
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
	if !x.admitted() {
		x.refuse(notAllowed(x.route.Whitelist))
		return false
	}
	if prefix := x.route.Prefix; prefix != "" && r.URL.Path == prefix && isNavigation(r) {
		x.redirectBelow(prefix)
		return false
	}
	switch strings.TrimPrefix(r.URL.Path, x.route.Prefix) { // those that dormouse keeps for itself on every host
	case "/$dormouse/loading", "/$godoxy/loading":
		return x.serveLoadingPath()
	case eventsPath, "/$godoxy/wake-events":
		x.serveWakeEvents()
		return false
	}

	lease, err := x.lease()
	if errors.Is(err, errStillWaking) {
		x.serveLoadingPage("")
		return false
	} else if err != nil {
		return x.leaseFailed(err)
	}
	defer lease.Return()
	x.beginUpload()
	if lease.Tenure != nil {
		defer x.limitTo(lease.Tenure)()
	}

	var d delivery
	switch err := x.forward(lease, &d); {
	case err == nil:
	case lease.Tenure != nil && lease.Tenure.Err() != nil: // first, since cutting an upload ends r's context
		x.refuse(cutShort(context.Cause(lease.Tenure), x.route))
	case r.Context().Err() != nil:
	case x.upload != nil && x.upload.broken.Load():
		x.refuse(brokenUpload())
	case x.mayResend(&d, err):
		lease.Doubt()
		return true
	default:
		x.proxy.log.Warn("request failed", "service", x.route.ServiceName, "error", err)
		x.refuse(forwardFailure(err, x.route))
	}
	return false
}

// redirectBelow adds the slash without which the app's relative links would leave the prefix.
func (x *exchange) redirectBelow(prefix string) {
	target := prefix + "/"
	if query := x.request.URL.RawQuery; query != "" {
		target += "?" + query
	}
	x.Header().Set("Location", target)
	x.WriteHeader(http.StatusPermanentRedirect)
}

func (x *exchange) admitted() bool {
	return x.route.Whitelist == nil || x.route.admits(addrOf(x.request.RemoteAddr))
}

// lease waits for the service: to the end, or for a browser only a moment.
func (x *exchange) lease() (watcher.Lease, error) {
	r, sleep := x.request, &x.route.Sleep
	ctx := r.Context()
	if !sleep.NoLoadingPage && r.Method == http.MethodGet && isNavigation(r) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, sleep.LoadingPageAfter, errStillWaking)
		defer cancel()
	}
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

// forward passes the request on and the answer back. It returns an error only
// if no answer has begun.
func (x *exchange) forward(lease watcher.Lease, d *delivery) (err error) {
	forwarder := httputil.ReverseProxy{
		Rewrite: func(pr *httputil.ProxyRequest) {
			rewrite(pr, x.route, lease.Address)
			if pr.Out.Body != nil && x.route.Scheme != config.HTTP { // the others may be HTTP/2
				pr.Out.Body = interruptible(pr.Out.Body, &x.proxy.buffers)
			}
			pr.Out = d.track(pr.Out)
		},
		ModifyResponse: x.beginAnswer,
		Transport:      x.proxy.backend(x.route, lease.Target),
		BufferPool:     &x.proxy.buffers,
		ErrorLog:       x.proxy.server.ErrorLog,
		ErrorHandler:   func(_ http.ResponseWriter, _ *http.Request, failure error) { err = failure },
	}
	forwarder.ServeHTTP(x, x.request)
	if x.upgraded != nil {
		x.upgraded.Close()
	}
	if x.status != 0 {
		return nil
	}
	return err
}
