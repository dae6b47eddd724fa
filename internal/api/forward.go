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
	// ownerPatience is how long a call waits for a node to take it.
	ownerPatience = 3 * time.Minute
	ownerPause    = 200 * time.Millisecond
	// hopsHeader counts the nodes that have passed a call on, up to maxHops.
	hopsHeader = "Dormouse-Hops"
	maxHops    = 3
)

// locator finds the node for a call. For this one it returns a nil peer, and may return what to call afterwards.
type locator func(context.Context, *http.Request) (peer *cluster.Peer, done func(), err error)

// atOwner has a route about a tenant or a service answered by the node that owns that.
func (a *Admin) atOwner(r route) http.HandlerFunc {
	rest, isTenants := strings.CutPrefix(r.path, prefix+"/tenants/{id}")
	switch {
	case a.Cluster == nil:
		return r.serve
	case strings.HasPrefix(r.path, prefix+"/services/{name}"):
		return at(a.locateService, r.serve)
	case !isTenants:
		return r.serve
	case r.method == http.MethodGet && (rest == "" || rest == "/status" || rest == "/snapshots"):
		return at(a.locateTenant(poolInQuery, false), r.serve)
	case strings.HasPrefix(rest, "/files"), rest == "/import":
		return at(a.locateTenant(poolInQuery, true), r.serve)
	}
	return at(a.locateTenant(poolInBody, true), r.serve)
}

func at(locate locator, serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		hops, _ := strconv.Atoi(r.Header.Get(hopsHeader))
		r.Header.Set(hopsHeader, strconv.Itoa(hops+1))
		ctx, cancel := context.WithTimeoutCause(r.Context(), ownerPatience, cluster.ErrUnreachable)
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
				Explain(err).send(w)
				return
			}
			time.Sleep(ownerPause)
		}
	}
}

func poolInQuery(r *http.Request) (string, error) { return poolOf(r), nil }

// poolInBody leaves the body to be read again.
func poolInBody(r *http.Request) (string, error) {
	var seen bytes.Buffer
	r.Body = io.NopCloser(io.TeeReader(r.Body, &seen))
	req, err := readRequest(r)
	r.Body = io.NopCloser(&seen)
	return req.PoolID, err
}

// locateTenant finds a tenant's owner. With own, one that has none gets one.
func (a *Admin) locateTenant(poolIn func(*http.Request) (string, error), own bool) locator {
	return func(ctx context.Context, r *http.Request) (*cluster.Peer, func(), error) {
		pool, err := poolIn(r)
		if err != nil {
			return nil, nil, err
		}
		key, err := a.Tenants.KeyFor(ctx, r.PathValue("id"), pool)
		w := a.Tenants.Workload(key.Pool)
		switch {
		case errors.Is(err, store.ErrUnavailable):
			return nil, nil, err
		case err != nil: // the route says why, in its own words
			return nil, func() {}, nil //nolint:nilerr // see above
		case !own || w == nil:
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

func (a *Admin) locateService(ctx context.Context, r *http.Request) (peer *cluster.Peer, done func(), err error) {
	name := r.PathValue("name")
	service, found := a.View().Find(name)
	if id, pool, isTenants := strings.Cut(name, "@"); isTenants && !found {
		peer, err = a.Cluster.Owner(ctx, store.Key{Pool: pool, Tenant: id})
	} else if found && service.Share != nil {
		peer, err = service.Share.Locate(ctx)
	}
	return peer, func() {}, err
}
