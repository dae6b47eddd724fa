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

// resolveTenant is the [proxy.Resolver] for the routes of workloads.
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
			Service: tenantService{s.tenants, key}, ServiceName: tenant.PoolServiceName(w.ID), Explain: forVisitors,
		}
		if s.inCluster() {
			route.Owner = s.node.OwnerOf(key, cluster.ConstraintsOf(w))
		}
		return route
	}
	return nil
}

// tenantService is a tenant's container, as the proxy sees it.
type tenantService struct {
	manager *tenant.Manager
	key     store.Key
}

func (t tenantService) Lease(ctx context.Context, _ *config.Route) (watcher.Lease, error) {
	lease, err := t.manager.Lease(ctx, t.key)
	return lease, forVisitors(err)
}

// LeaseIfAwake is for a start_endpoint, which workloads do not have.
func (t tenantService) LeaseIfAwake(ctx context.Context, route *config.Route) (watcher.Lease, error) {
	return t.Lease(ctx, route)
}

func (t tenantService) LeaseQuietly(*config.Route) (watcher.Lease, error) {
	return t.manager.LeaseQuietly(t.key)
}

func (t tenantService) Progress() watcher.Progress { return t.manager.Progress(t.key) }

// forVisitors words the errors that only tenants have. The proxy knows the others.
func forVisitors(err error) error {
	if err == nil {
		return nil
	} else if errors.Is(err, store.ErrNotOwner) {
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
	r.JSON, _ = json.Marshal(api.Error{Message: r.Detail, Code: f.Body.Code, Details: api.ErrorDetails{Reason: f.Body.Details.Reason, Expiry: f.Body.Details.Expiry}}) // strings and finite numbers
	return r
}
