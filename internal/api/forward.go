package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"dormouse/internal/cluster"
	"dormouse/internal/store"
)

const (
	// forwardTimeout is how long a request waits for a node to accept it.
	forwardTimeout    = 3 * time.Minute
	forwardRetryDelay = 200 * time.Millisecond
	// hopsHeader counts the nodes that have forwarded a request, up to maxHops.
	hopsHeader = "Dormouse-Hops"
	maxHops    = 3
)

// locator finds the node that should serve a request. For this node it returns a nil
// peer, and a function to call once the request has been served.
type locator func(context.Context, *http.Request) (peer *cluster.Peer, done func(), err error)

// routeToOwner returns a route's handler. In a cluster, the handler of a route about a tenant or
// a service forwards each request to the node that owns the tenant or service.
func (a *Admin) routeToOwner(r route) http.HandlerFunc {
	rest, aboutTenant := strings.CutPrefix(r.path, prefix+"/tenants/{id}")
	aboutService := strings.HasPrefix(r.path, prefix+"/services/{name}")
	switch {
	case a.Cluster == nil, !aboutTenant && !aboutService:
		return r.serve
	case aboutService:
		return serveOrForward(a.locateService, r.serve)
	case r.method == http.MethodGet && (rest == "" || rest == "/status" || rest == "/snapshots"):
		return serveOrForward(a.locateTenant(poolInQuery, false), r.serve)
	case strings.HasPrefix(rest, "/files"), rest == "/import":
		return serveOrForward(a.locateTenant(poolInQuery, true), r.serve)
	}
	return serveOrForward(a.locateTenant(poolInBody, true), r.serve)
}

// serveOrForward returns a handler that calls serve if locate picks this node, and otherwise forwards the request to the
// peer, unless it has been forwarded maxHops times already. While the peer is unreachable or the owner changes, it tries
// again for up to forwardTimeout.
func serveOrForward(locate locator, serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		hops, _ := strconv.Atoi(r.Header.Get(hopsHeader))
		r.Header.Set(hopsHeader, strconv.Itoa(hops+1))
		ctx, cancel := context.WithTimeoutCause(r.Context(), forwardTimeout, cluster.ErrUnreachable)
		defer cancel()
		for {
			peer, done, err := locate(ctx, r)
			switch {
			case err != nil:
			case peer == nil:
				defer done()
				serve(w, r)
				return
			case hops >= maxHops:
				err = fmt.Errorf("its owner keeps changing: %w", store.ErrNotOwner)
				cancel()
			default:
				if err = peer.Forward(w, r, cluster.Admin); err == nil {
					return
				}
			}
			if !errors.Is(err, cluster.ErrUnreachable) && !errors.Is(err, store.ErrNotOwner) || ctx.Err() != nil {
				Explain(err).write(w)
				return
			}
			time.Sleep(forwardRetryDelay)
		}
	}
}

func poolInQuery(r *http.Request) (string, error) { return poolParam(r), nil }

// poolInBody returns the pool that the request's body or query names. It leaves the body to be read again.
func poolInBody(r *http.Request) (string, error) {
	var seen bytes.Buffer
	r.Body = io.NopCloser(io.TeeReader(r.Body, &seen))
	req, err := readRequest(r)
	r.Body = io.NopCloser(&seen)
	return req.PoolID, err
}

// locateTenant returns a locator that finds the owner of the request's tenant, in the pool that readPool names. If
// acquire is set, a tenant without an owner gets one, and this node keeps an ownership until the request has been
// served. Otherwise this node serves such a request, as it does one whose tenant or pool is invalid.
func (a *Admin) locateTenant(readPool func(*http.Request) (string, error), acquire bool) locator {
	return func(ctx context.Context, r *http.Request) (*cluster.Peer, func(), error) {
		pool, err := readPool(r)
		if err != nil {
			return nil, nil, err
		}
		key, err := a.Tenants.KeyFor(ctx, r.PathValue("id"), pool)
		w := a.Tenants.Workload(key.Pool)
		switch {
		case errors.Is(err, store.ErrUnavailable):
			return nil, nil, err
		case err != nil: // the route's own handler reports the error
			return nil, func() {}, nil //nolint:nilerr // see above
		case !acquire || w == nil:
			peer, err := a.Cluster.Owner(ctx, key)
			return peer, func() {}, err
		}
		if peer, err := a.Cluster.OwnerOrCandidate(ctx, key, cluster.ConstraintsOf(w)); peer != nil || err != nil {
			return peer, nil, err
		}
		done, err := a.Tenants.PinOwnership(ctx, key)
		return nil, done, err
	}
}

// locateService is the locator for a request about a service. It returns the owner of the service's shared engine, or
// for a name "tenant@pool" that is no service here, the owner of that tenant. This node serves any other request.
func (a *Admin) locateService(ctx context.Context, r *http.Request) (peer *cluster.Peer, done func(), err error) {
	name := r.PathValue("name")
	service, found := a.View().Find(name)
	if id, pool, isTenantKey := strings.Cut(name, "@"); isTenantKey && !found {
		peer, err = a.Cluster.Owner(ctx, store.Key{Pool: pool, Tenant: id})
	} else if found && service.Share != nil {
		peer, err = service.Share.LocateOrAcquire(ctx)
	}
	return peer, func() {}, err
}
