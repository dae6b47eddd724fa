package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httputil"
	"syscall"

	"dormouse/watcher"
)

func (p *Proxy) serveHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{ResponseWriter: w, proxy: p, request: r}
	defer x.finish()

	t := p.table.Load()
	if x.route = t.match(r.Host); x.route == nil {
		x.refuse(unknownHost(t.complete))
		return
	}
	for x.attempts = 1; x.attempt(); {
		x.attempts++
	}
}

// attempt answers the request, unless it reports that another attempt should.
func (x *exchange) attempt() (again bool) {
	r := x.request
	if x.route.Whitelist != nil && !x.route.admits(addrOf(r.RemoteAddr)) {
		x.refuse(notAllowed(x.route.Whitelist))
		return false
	}
	if x.serveOwnPath() {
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

	if err = x.forward(lease); err == nil || r.Context().Err() != nil {
		return false
	}
	if x.mayResend(err) {
		lease.Doubt()
		return true
	}
	x.proxy.log.Warn("request failed", "service", x.route.ServiceName, "error", err)
	x.refuse(forwardFailure(err, x.route))
	return false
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
	return x.proxy.successor(x.request.Context(), x.route, err, func(t *table) *Route { return t.match(x.request.Host) })
}

// forward passes the request on and the answer back. It returns an error only
// if no answer has begun.
func (x *exchange) forward(lease watcher.Lease) (err error) {
	x.beginUpload()
	forwarder := httputil.ReverseProxy{
		Rewrite:      func(pr *httputil.ProxyRequest) { rewrite(pr, x.route.Scheme, lease.Address) },
		Transport:    x.proxy.backend(x.route, lease.Target),
		BufferPool:   &x.proxy.buffers,
		ErrorLog:     x.proxy.server.ErrorLog,
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, failure error) { err = failure },
	}
	forwarder.ServeHTTP(x, x.request)
	if x.status != 0 {
		return nil
	}
	return err
}

// mayResend allows a request to go again if none of it can have reached the
// app, or, once, if it is safe to repeat and the app hung up without a word.
func (x *exchange) mayResend(err error) bool {
	if _, unsent := errors.AsType[dialError](err); unsent {
		return x.attempts < maxAttempts
	}
	switch x.request.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions:
		hungUp := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
		return hungUp && x.attempts == 1 && x.request.ContentLength == 0 && !x.informed
	}
	return false
}
