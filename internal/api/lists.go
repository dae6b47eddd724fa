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

// paging is which part of a list is wanted.
type paging struct {
	after string
	limit int
}

func readPaging(r *http.Request) (paging, error) {
	query := r.URL.Query()
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(defaultPageSize)))
	if err != nil || limit < 1 || limit > maxPageSize {
		return paging{}, fmt.Errorf("%w: limit has to be a number from 1 to %d", errBadRequest, maxPageSize)
	}
	return paging{query.Get("after"), limit}, nil
}

func (p paging) afterTenant() (key store.Key) {
	key.Tenant, key.Pool, _ = strings.Cut(p.after, "@")
	return key
}

// page describes the first items of rest, and names the last of them if more follow.
func page[From, To any](p paging, rest []From, id func(From) string, describe func(From) To) (items []To, next string) {
	items = []To{}
	for _, item := range rest[:min(len(rest), p.limit)] {
		items = append(items, describe(item))
	}
	if len(rest) > p.limit && p.limit > 0 {
		next = id(rest[p.limit-1])
	}
	return items, next
}

// pageOfAll is page for a whole list, sorted by id.
func pageOfAll[From, To any](p paging, all []From, id func(From) string, describe func(From) To) ([]To, string) {
	return page(p, slices.DeleteFunc(all, func(item From) bool { return id(item) <= p.after }), id, describe)
}

func (a *Admin) listPools(r *http.Request) (result PoolPage, err error) {
	p, err := readPaging(r)
	result.Pools, result.Next = pageOfAll(p, a.Tenants.View().Pools, func(p tenant.PoolView) string { return p.Workload.ID }, newPool)
	return result, err
}

func (a *Admin) getPool(r *http.Request) (Pool, error) {
	for _, p := range a.Tenants.View().Pools {
		if p.Workload.ID == r.PathValue("id") {
			return newPool(p), nil
		}
	}
	return Pool{}, fmt.Errorf("%w: %q", tenant.ErrUnknownPool, r.PathValue("id"))
}

func (a *Admin) listContainers(r *http.Request) (result ContainerPage, err error) {
	p, err := readPaging(r)
	result.Containers, result.Next = pageOfAll(p, a.Tenants.View().Containers, func(c tenant.ContainerView) string { return c.ID }, newContainer)
	return result, err
}

func (a *Admin) listTenants(r *http.Request) (result TenantPage, err error) {
	p, err := readPaging(r)
	if err != nil {
		return result, err
	}
	rest, err := a.Tenants.Tenants(r.Context(), p.afterTenant(), p.limit+1)
	result.Tenants, result.Next = page(p, rest, tenant.Status.String, newTenant)
	return result, ours(err)
}

func (a *Admin) listActivity(r *http.Request) (result ActivityPage, err error) {
	p, err := readPaging(r)
	if err != nil {
		return result, err
	}
	before, err := strconv.ParseInt(cmp.Or(p.after, fmt.Sprint(int64(math.MaxInt64))), 10, 64)
	if err != nil {
		return result, fmt.Errorf(`%w: after has to be the "next" of an earlier page`, errBadRequest)
	}
	rest, err := a.Store.Activity(r.Context(), before, p.limit+1)
	result.Activity, result.Next = page(p, rest, func(e store.Activity) string { return fmt.Sprint(e.ID) }, func(e store.Activity) Event {
		return Event{Timestamp: e.At, Service: e.Service, Type: watcher.EventType(e.Type), Message: e.Message}
	})
	return result, ours(err)
}
