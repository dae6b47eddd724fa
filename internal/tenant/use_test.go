package tenant

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/watcher"
)

// routedRig is on the real clock, since its containers lead to a real server.
func routedRig(t *testing.T, configure edit) *rig {
	t.Helper()
	app := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(app.Close)
	r := newRig(t, func(w *config.Workload) {
		w.Pool.MinSize = 0
		w.Route = &config.TenantRoute{Header: "X-Tenant", AnyTenant: true, Backend: config.Route{Scheme: config.HTTP, Port: 80}}
		if configure != nil {
			configure(w)
		}
	})
	r.locked(func() {
		r.image = func(_ provider.Blueprint, c *provider.Container) error {
			c.Assigned = &provider.Address{Host: "127.0.0.1", Port: uint16(app.Listener.Addr().(*net.TCPAddr).Port)}
			return nil
		}
	})
	return r
}

func (r *rig) lease() watcher.Lease {
	r.Helper()
	lease, err := r.m.Lease(r.Context(), key("acme"))
	r.ok(err)
	return lease
}

func TestRequestClaimsWakesAndClaimsAgain(t *testing.T) {
	r := routedRig(t, nil)
	r.lease().Return()
	first := r.claimWithNote("acme")
	r.ok(r.status("acme").Service.Sleep(r.Context()))
	r.lease().Return()
	equal(r, "container", r.engine.Container(first).State, provider.Running)

	r.change(func(w *config.Workload) { w.Route = &config.TenantRoute{Backend: w.Route.Backend} })
	r.ok(r.tryRelease("acme"))
	r.lease().Return()
	equal(r, "the note", r.read(r.status("acme").Container, "note"), "acme")
	r.refused(errOf(r.m.Lease(r.Context(), key("stranger"))), ErrUnknownTenant)
}

func TestRequestToAnAwakeTenantNeedsNeitherDatabaseNorEngine(t *testing.T) {
	r := routedRig(t, limited(config.Limits{MaxLifetime: time.Hour, MaxIdle: time.Hour, CountTraffic: true}))
	r.lease().Return()
	r.ok(r.m.Store.Close())
	r.engine.SetUnavailable(true)
	// A call whose failure is ignored would still allocate.
	equal(r, "allocations", testing.AllocsPerRun(5000, func() { r.lease().Return() }), 0)
}

func TestRequestOutlastsTheRemovalOfItsContainer(t *testing.T) {
	r := routedRig(t, nil)
	first := r.claimWithNote("acme")
	r.ok(r.status("acme").Service.Sleep(r.Context()))
	r.engine.Engine.Remove(first)
	r.lease().Return()
	equal(r, "got the same one", r.hasNote("acme") == first, false)
}

func TestExpiryEndsConnectionsAndRenewGivesANewContainer(t *testing.T) {
	r := routedRig(t, nil)
	first := r.claimWithNote("acme")
	lease := r.lease()
	r.change(limited(config.Limits{MaxLifetime: time.Nanosecond}))
	<-lease.Tenure.Done()
	r.expired(context.Cause(lease.Tenure), LifetimeExceeded)
	lease.Return()
	testenv.Eventually(t, "it is removed", func() bool { return !r.exists(first) })
	r.expired(errOf(r.m.Lease(r.Context(), key("acme"))), LifetimeExceeded)

	r.change(limited(config.Limits{MaxLifetime: time.Hour, OnExpiry: config.Renew}))
	r.lease().Return()
	r.is("acme", Claimed)
	r.hasNote("acme")
}
