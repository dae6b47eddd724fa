package api

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"testing"

	"dormouse/internal/store"
)

// pages follows a list to its end, two items at a time.
func pages[T Body, Item any](r *rig, path string, open func(T) ([]Item, string), name func(Item) string) (all [][]string) {
	r.Helper()
	for next := ""; next != "" || all == nil; {
		var items []Item
		items, next = open(succeed[T](r, "GET "+path+"?limit=2&after="+url.QueryEscape(next), ""))
		names := []string{}
		for _, item := range items {
			names = append(names, name(item))
		}
		all = append(all, names)
	}
	return all
}

func TestListsArePaged(t *testing.T) {
	r := newRig(t, "c", "a", "b")
	var containers []string
	for _, c := range []TenantClient{{r.client, "x", "b"}, {r.client, "x", "a"}, {r.client, "x.y", "a"}, {r.client, "x", "c"}} {
		claim, err := c.Claim(t.Context(), false)
		r.check(err)
		containers = append(containers, claim.ContainerID+" claimed "+c.ID)
	}
	slices.Sort(containers)
	r.check(r.Store.AppendActivity(t.Context(), []store.Activity{{Message: "1"}, {Message: "2"}, {Message: "3"}}))

	same(t, pages(r, "/pools", func(p PoolPage) ([]Pool, string) { return p.Pools, p.Next }, func(p Pool) string { return fmt.Sprint(p.ID, p.Claimed) }),
		[][]string{{"a2", "b1"}, {"c1"}})
	same(t, pages(r, "/tenants", func(p TenantPage) ([]Tenant, string) { return p.Tenants, p.Next }, func(t Tenant) string { return t.ID + "@" + t.PoolID }),
		[][]string{{"x@a", "x@b"}, {"x@c", "x.y@a"}})
	same(t, pages(r, "/containers", func(p ContainerPage) ([]Container, string) { return p.Containers, p.Next }, func(c Container) string {
		return fmt.Sprintf("%s %s %s", c.ID, c.Status, c.TenantID)
	}), [][]string{containers[:2], containers[2:]})
	same(t, pages(r, "/activity", func(p ActivityPage) ([]Event, string) { return p.Activity, p.Next }, func(e Event) string { return e.Message }),
		[][]string{{"3", "2"}, {"1"}})
	same(t, succeed[Pool](r, "GET /pools/b", ""), Pool{ID: "b", Provider: "process", Depth: "created", MaxSize: 10, Claimed: 1})
	same(t, len(succeed[Overview](r, "GET /services", "").Pools), 3)
}

func TestClientListsTenantsBeyondOnePage(t *testing.T) {
	r := newRig(t, "notes")
	keys := make([]store.Key, maxPageSize+1)
	for i := range keys {
		keys[i] = store.Key{Pool: "notes", Tenant: fmt.Sprintf("t%04d", i)}
	}
	same(t, codeOf(r.Store.AddTenants(t.Context(), keys)), "")
	all, err := r.client.Tenants(t.Context())
	r.check(err)
	same(t, []any{len(all.Tenants), all.Tenants[len(all.Tenants)-1].ID, all.Next}, []any{len(keys), keys[maxPageSize].Tenant, ""})
}

func TestWrongPagingIsRefused(t *testing.T) {
	r := newRig(t, "notes")
	for _, path := range []string{"/pools?limit=0", "/containers?limit=1001", "/tenants?limit=x", "/activity?limit=-1", "/activity?after=x"} {
		failure(t, r.send("GET "+path, ""), http.StatusBadRequest, "bad_request")
	}
}
