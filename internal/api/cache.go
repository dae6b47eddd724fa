package api

import (
	"fmt"
	"net/http"
	"time"

	"dormouse/internal/state/cache"
	"dormouse/internal/store"
)

// maxRetention is the longest time for which a request can keep a tenant's local copy. A pin has no limit.
const maxRetention = 10 * 365 * 24 * time.Hour

// CacheStatus is the disk space that the tenants' local copies take, and the cache's limits.
type CacheStatus cache.Status

// Eviction is the summary of one run of the cache's eviction.
type Eviction cache.Summary

// CachePage is one page of the cache's entries.
type CachePage struct {
	Entries []cache.Entry `json:"entries"`
	Next    string        `json:"next,omitempty"`
}

// Pin says whether, or until when, the operator has protected a tenant's local copy from eviction.
type Pin struct {
	TenantID    string    `json:"tenantId"`
	PoolID      string    `json:"poolId"`
	Pinned      bool      `json:"pinned"`
	RetainUntil time.Time `json:"retainUntil,omitzero"`
}

func (a *Admin) cacheStatus(r *http.Request) (CacheStatus, error) {
	return CacheStatus(a.State.Cache.Status(r.Context())), nil
}

// listCache returns a page of the cache's entries.
func (a *Admin) listCache(r *http.Request, p paging) (result CachePage, err error) {
	rest, err := a.State.Cache.Entries(r.Context(), p.afterTenant(), p.limit+1)
	result.Entries, result.Next = firstPage(p, rest,
		func(e cache.Entry) string { return store.Key{Pool: e.Pool, Tenant: e.Tenant}.String() },
		func(e cache.Entry) cache.Entry { return e })
	return result, asInternal(err)
}

// evict applies the cache's eviction policy at once. In a dry run, which the body or the query may
// ask for, it only reports what it would evict.
func (a *Admin) evict(r *http.Request, req Request) (Eviction, error) {
	// A dry run is recognised in the body and in the query, since overlooking it would delete files.
	query := r.URL.Query()
	dryRun := req.DryRun || query.Has("dryRun") && query.Get("dryRun") != "false"
	summary, err := a.State.Cache.Evict(r.Context(), dryRun)
	return Eviction(summary), asInternal(err)
}

// pinOrUnpin protects a known tenant's local copy from eviction, for ForSeconds if that is set and otherwise without
// limit. It refuses a time above maxRetention. For the method DELETE it removes both kinds of protection.
func (a *Admin) pinOrUnpin(r *http.Request, req Request) (Pin, error) {
	if req.ForSeconds < 0 || req.ForSeconds > maxRetention.Seconds() {
		return Pin{}, fmt.Errorf("%w: forSeconds has to be from 0 to %.0f", errBadRequest, maxRetention.Seconds())
	}
	key, err := a.Tenants.Find(r.Context(), r.PathValue("id"), req.PoolID)
	if err != nil {
		return Pin{}, err
	}
	pin := Pin{TenantID: key.Tenant, PoolID: key.Pool, Pinned: r.Method != http.MethodDelete}
	if pin.Pinned && req.ForSeconds > 0 {
		pin.Pinned, pin.RetainUntil = false, time.Now().Add(time.Duration(req.ForSeconds*float64(time.Second)))
	}
	return pin, asInternal(a.State.Cache.Pin(r.Context(), key, pin.Pinned, pin.RetainUntil))
}
