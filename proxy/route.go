package proxy

import (
	"context"
	"net"
	"net/http"
	"strconv"
	"strings"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
	"dormouse/proxy/internal/upstream"
	"dormouse/proxy/internal/uri"
	"dormouse/watcher"
)

// Service is what a route leads to: a [watcher.Service], or something that finds one.
// An error that is a [*Refusal] is passed on to the client.
type Service interface {
	Lease(ctx context.Context, route *config.Route) (watcher.Lease, error)
	LeaseIfAwake(ctx context.Context, route *config.Route) (watcher.Lease, error)
	LeaseQuietly(route *config.Route) (watcher.Lease, error)
	Progress() watcher.Progress
}

// Route leads from a host or a port to a service.
type Route struct {
	// Route must be one of the routes in the service's spec. It must not change once the proxy has seen it.
	*config.Route
	// Prefix is the start of the paths that lead here. The app is not sent it. If a listed route's
	// alias has a path, that is the prefix, and the app is sent it unless StripPrefix is set.
	Prefix     string
	keepPrefix bool
	// RoutingHeader, if set, is the header by which a [Resolver] chose the route, in canonical
	// form. The app gets it as it was sent, and no header that it might mistake for it.
	RoutingHeader string
	// App, if set, is shared by all routes that lead to one app. Otherwise, routes lead to one
	// app if they have the same Service, or have no Service and the same host and port.
	App *App
	// Service must be comparable.
	Service     Service
	ServiceName string
	Sleep       config.Sleep
	// Explain, if set, may turn the cause that has ended a lease's Tenure into a [*Refusal].
	Explain func(cause error) error
	// Owner is nil unless another node may be the one that serves the route.
	Owner Owner

	// chain is nil for a resolver's route. See [table.chainOf].
	chain *guard.Chain
	// isPeer marks the routes of a [Peer], which lead to that node in place of an app.
	isPeer bool
}

// App identifies a program that several routes may lead to. The headers that
// say who has signed in on one of its routes are removed from requests on all of them.
type App struct {
	// Disabled are the app's routes that are not served. The app still trusts the headers that their guards would set.
	Disabled []*config.Route
}

// appKey returns a map key that the route shares with all other routes to its app:
// its App if that is set, else a static route's host and port, else its Service.
func (r *Route) appKey() any {
	switch {
	case r.App != nil:
		return r.App
	case r.isStatic():
		return r.Host + ":" + r.Target().String()
	}
	return r.Service
}

// urlScheme returns the scheme for the URL of a request to the route's app.
func (r *Route) urlScheme() string { return uri.Scheme(r.Scheme == config.HTTPS) }

// destination describes one of the route's targets to the upstream client.
func (r *Route) destination(target *watcher.Target) upstream.Destination {
	return upstream.Destination{Route: r.Route, Target: target, Service: r.Service, IsPeer: r.isPeer, IsStatic: r.isStatic()}
}

// matchesPath reports whether path is the route's prefix or lies below it. It ignores
// letter case, as some apps do: /ADMIN must not get round the guards of /admin.
func (r *Route) matchesPath(path string) bool {
	n := len(r.Prefix)
	return n == 0 || len(path) >= n && strings.EqualFold(path[:n], r.Prefix) && (len(path) == n || path[n] == '/')
}

// stripsPrefix reports whether the route has a prefix that the app is not sent.
func (r *Route) stripsPrefix() bool { return r.Prefix != "" && !r.keepPrefix }

// pathBelowPrefix returns the part of the request's path that follows the route's prefix.
func (r *Route) pathBelowPrefix(request *http.Request) string {
	path := request.URL.Path
	return path[min(len(r.Prefix), len(path)):]
}

// leaseForPath takes a lease for an HTTP request, and wakes the service for it. If the route has a
// start_endpoint that is not path, it fails with [watcher.ErrAsleep] rather than begin a wake.
func (r *Route) leaseForPath(ctx context.Context, path string) (watcher.Lease, error) {
	if only := r.Sleep.StartEndpoint; only != "" && path != only {
		return r.Service.LeaseIfAwake(ctx, r.Route)
	}
	return r.Service.Lease(ctx, r.Route)
}

// isStatic reports whether the route leads to a fixed address that never sleeps.
func (r *Route) isStatic() bool {
	_, is := r.Service.(*staticService)
	return is
}

// staticService is the [Service] of a route to a fixed address that never sleeps. It lasts as long as the route.
type staticService struct {
	target watcher.Target
	end    context.CancelFunc
}

// newStaticService returns a service for the route's host and port. Its target is valid until ctx ends or end is called.
func newStaticService(ctx context.Context, route *config.Route) *staticService {
	s := &staticService{target: watcher.Target{Address: net.JoinHostPort(route.Host, strconv.Itoa(int(route.Port)))}}
	s.target.Context, s.end = context.WithCancel(ctx)
	return s
}

func (s *staticService) Lease(_ context.Context, route *config.Route) (watcher.Lease, error) {
	return s.LeaseQuietly(route)
}

func (s *staticService) LeaseIfAwake(_ context.Context, route *config.Route) (watcher.Lease, error) {
	return s.LeaseQuietly(route)
}

// LeaseQuietly returns a lease on the fixed address at once, or [watcher.ErrGone] if the route has been removed.
func (s *staticService) LeaseQuietly(*config.Route) (watcher.Lease, error) {
	if s.target.Context.Err() != nil {
		return watcher.Lease{}, watcher.ErrGone
	}
	return watcher.Lease{Target: &s.target}, nil
}

func (*staticService) Progress() watcher.Progress { return watcher.Progress{Over: true} }
