package server

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/cluster"
	"dormouse/internal/state"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/proxy"
	"dormouse/watcher"
)

// resolveTenant is the proxy's [proxy.Resolver]. It returns a route to the tenant that a request names, or nil if no workload's
// route matches. anyHost selects the workloads whose route has no host; otherwise those with a host are tried.
func (s *Server) resolveTenant(host string, r *http.Request, anyHost bool) *proxy.Route {
	for _, w := range s.tenants.RoutedWorkloads() {
		if (w.Route.Host == "") != anyHost {
			continue
		}
		id, prefix, ok := w.Route.Tenant(host, r)
		if !ok {
			continue
		}
		key := store.Key{Pool: w.ID, Tenant: id}
		route := &proxy.Route{
			Route: &w.Route.Backend, Prefix: prefix, RoutingHeader: w.Route.Header, Sleep: w.Sleep,
			Service: tenantService{s.tenants, key}, ServiceName: tenant.PoolServiceName(w.ID), Explain: toVisitorError,
		}
		if s.inCluster() {
			route.Owner = s.node.ProxyOwnerFor(key, cluster.ConstraintsOf(w))
		}
		return route
	}
	return nil
}

// tenantService adapts one tenant to the proxy's interface for a service.
type tenantService struct {
	manager *tenant.Manager
	key     store.Key
}

// Lease returns a lease on the tenant's container, which it claims or wakes if need be. Errors go through toVisitorError.
func (t tenantService) Lease(ctx context.Context, _ *config.Route) (watcher.Lease, error) {
	lease, err := t.manager.Lease(ctx, t.key)
	return lease, toVisitorError(err)
}

// LeaseIfAwake is the same as Lease. The proxy calls it only for a service with a start_endpoint, which no workload has.
func (t tenantService) LeaseIfAwake(ctx context.Context, route *config.Route) (watcher.Lease, error) {
	return t.Lease(ctx, route)
}

// LeaseQuietly returns a lease for a quiet request, which neither wakes the tenant's container nor keeps it awake.
func (t tenantService) LeaseQuietly(*config.Route) (watcher.Lease, error) {
	return t.manager.LeaseQuietly(t.key)
}

// Progress returns how far the tenant's claim or wake has come, for the loading page.
func (t tenantService) Progress() watcher.Progress { return t.manager.Progress(t.key) }

// toVisitorError converts an error that only tenants can have into a refusal that the proxy can show to a visitor,
// or into [proxy.ErrMoved]. It returns other errors unchanged, since the proxy knows those.
func toVisitorError(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, store.ErrNotOwner) {
		return proxy.ErrMoved
	}
	f := api.Explain(err)
	r := &proxy.Refusal{Status: f.Status, RetryAfter: f.RetryAfter}
	switch expired, isExpired := errors.AsType[*tenant.ExpiredError](err); {
	case isExpired:
		r.Title, r.Detail = "This session has ended", expired.Sentence()
	case errors.Is(err, tenant.ErrBadID), errors.Is(err, tenant.ErrUnknownTenant), errors.Is(err, tenant.ErrUnknownPool):
		r.Status, f.Body.Code = http.StatusNotFound, "tenant_not_found"
		r.Title, r.Detail = "Nothing lives here", "No site is set up for this address."
	case errors.Is(err, tenant.ErrPoolFull), errors.Is(err, tenant.ErrTooManyNew):
		r.Title, r.Detail = "No room just now", "This site has no place free. Try again in a moment."
	case errors.Is(err, tenant.ErrPoolBroken), errors.Is(err, tenant.ErrClosed), f.Status == http.StatusInsufficientStorage,
		errors.Is(err, store.ErrUnavailable), errors.Is(err, sink.ErrUnavailable), errors.Is(err, snapshot.ErrDamaged), errors.Is(err, state.ErrSnapshotsLost),
		errors.Is(err, state.ErrOtherPool):
		r.Title, r.Detail = "It did not wake up", "This site cannot be started just now."
	default:
		return err
	}
	r.JSON, _ = json.Marshal(api.Error{Message: r.Detail, Code: f.Body.Code, Details: api.ErrorDetails{Reason: f.Body.Details.Reason, Expiry: f.Body.Details.Expiry}}) // strings and finite numbers always encode
	return r
}
