package api

import (
	"fmt"
	"net/http"
	"time"

	"dormouse/internal/state/cache"
	"dormouse/internal/store"
)

// maxRetention bounds how long a tenant's local copy can be asked to stay, short of a pin.
const maxRetention = 10 * 365 * 24 * time.Hour

// CacheStatus is the cache's own report of its usage and limits.
type CacheStatus cache.Status

// Eviction is the cache's own report of a run.
type Eviction cache.Summary

// CachePage is a part of a list.
type CachePage struct {
	Entries []cache.Entry `json:"entries"`
	Next    string        `json:"next,omitempty"`
}

// Pin is what keeps a tenant's local copy, by the operator's wish.
type Pin struct {
	TenantID    string    `json:"tenantId"`
	PoolID      string    `json:"poolId"`
	Pinned      bool      `json:"pinned"`
	RetainUntil time.Time `json:"retainUntil,omitzero"`
}

func (a *Admin) cacheStatus(r *http.Request) (CacheStatus, error) {
	return CacheStatus(a.State.Cache.Status(r.Context())), nil
}

func (a *Admin) listCache(r *http.Request) (result CachePage, err error) {
	p, err := readPaging(r)
	if err != nil {
		return result, err
	}
	rest, err := a.State.Cache.Entries(r.Context(), p.afterTenant(), p.limit+1)
	result.Entries, result.Next = page(p, rest,
		func(e cache.Entry) string { return store.Key{Pool: e.Pool, Tenant: e.Tenant}.String() },
		func(e cache.Entry) cache.Entry { return e })
	return result, ours(err)
}

func (a *Admin) evict(r *http.Request) (Eviction, error) {
	req, err := readRequest(r)
	if err != nil {
		return Eviction{}, err
	}
	// In whichever form it is asked for: a slip here would delete something.
	query := r.URL.Query()
	dryRun := req.DryRun || query.Has("dryRun") && query.Get("dryRun") != "false"
	summary, err := a.State.Cache.Evict(r.Context(), dryRun)
	return Eviction(summary), ours(err)
}

// pin also serves DELETE, which lifts both a pin and a retention time.
func (a *Admin) pin(r *http.Request) (Pin, error) {
	req, err := readRequest(r)
	if err != nil {
		return Pin{}, err
	}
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
	return pin, ours(a.State.Cache.Pin(r.Context(), key, pin.Pinned, pin.RetainUntil))
}
