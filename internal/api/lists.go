package api

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/watcher"
)

const defaultPageSize, maxPageSize = 100, 1000

// paging selects a page of a list: up to limit items whose IDs sort behind after.
type paging struct {
	after string
	limit int
}

// readPaging reads the query parameters "after" and "limit". The limit is defaultPageSize if it is
// left out, and must be from 1 to maxPageSize.
func readPaging(r *http.Request) (paging, error) {
	query := r.URL.Query()
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(defaultPageSize)))
	if err != nil || limit < 1 || limit > maxPageSize {
		return paging{}, fmt.Errorf("%w: limit has to be a number from 1 to %d", errBadRequest, maxPageSize)
	}
	return paging{query.Get("after"), limit}, nil
}

// afterTenant parses after as a tenant's key, "tenant@pool".
func (p paging) afterTenant() (key store.Key) {
	key.Tenant, key.Pool, _ = strings.Cut(p.after, "@")
	return key
}

// firstPage converts the first p.limit items of rest with describe. If more
// items follow, next is the ID of the last item on the page.
func firstPage[From, To any](p paging, rest []From, id func(From) string, describe func(From) To) (items []To, next string) {
	items = convertAll(rest[:min(len(rest), p.limit)], describe)
	if len(rest) > p.limit {
		next = id(rest[p.limit-1])
	}
	return items, next
}

// pageAfter returns the page that p selects from a whole list, which is sorted by ID. It modifies all.
func pageAfter[From, To any](p paging, all []From, id func(From) string, describe func(From) To) ([]To, string) {
	return firstPage(p, slices.DeleteFunc(all, func(item From) bool { return id(item) <= p.after }), id, describe)
}

// listPools returns a page of this node's pools.
func (a *Admin) listPools(_ *http.Request, p paging) (result PoolPage, err error) {
	result.Pools, result.Next = pageAfter(p, a.Tenants.View().Pools, func(p tenant.PoolView) string { return p.Workload.ID }, newPool)
	return result, nil
}

// getPool returns the pool that the request's path names.
func (a *Admin) getPool(r *http.Request) (Pool, error) {
	for _, p := range a.Tenants.View().Pools {
		if p.Workload.ID == r.PathValue("id") {
			return newPool(p), nil
		}
	}
	return Pool{}, fmt.Errorf("%w: %q", tenant.ErrUnknownPool, r.PathValue("id"))
}

// listContainers returns a page of the containers in this node's pools.
func (a *Admin) listContainers(_ *http.Request, p paging) (result ContainerPage, err error) {
	result.Containers, result.Next = pageAfter(p, a.Tenants.View().Containers, func(c tenant.ContainerView) string { return c.ID }, newContainer)
	return result, nil
}

// listTenants returns a page of all known tenants, each with its status.
func (a *Admin) listTenants(r *http.Request, p paging) (result TenantPage, err error) {
	rest, err := a.Tenants.Tenants(r.Context(), p.afterTenant(), p.limit+1)
	result.Tenants, result.Next = firstPage(p, rest, tenant.Status.String, newTenant)
	return result, asInternal(err)
}

// listActivity returns a page of the activity log, newest first.
func (a *Admin) listActivity(r *http.Request, p paging) (result ActivityPage, err error) {
	before, err := strconv.ParseInt(cmp.Or(p.after, fmt.Sprint(int64(math.MaxInt64))), 10, 64)
	if err != nil {
		return result, fmt.Errorf(`%w: after has to be the "next" of an earlier page`, errBadRequest)
	}
	rest, err := a.Store.Activity(r.Context(), before, p.limit+1)
	result.Activity, result.Next = firstPage(p, rest, func(e store.Activity) string { return fmt.Sprint(e.ID) }, func(e store.Activity) Event {
		return Event{Timestamp: e.At, Service: e.Service, Type: watcher.EventType(e.Type), Message: e.Message}
	})
	return result, asInternal(err)
}
