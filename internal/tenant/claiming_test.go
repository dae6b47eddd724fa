package tenant

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/tenant/pool"
	"dormouse/internal/testenv/fake"
	"dormouse/watcher"
)

func TestConcurrentClaimsGiveOneContainer(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		r.delay(fake.Create, moment)
		var claims sync.WaitGroup
		got := make([]Status, 20)
		for i := range got {
			claims.Go(func() { got[i], _ = r.m.Claim(r.Context(), "acme", "") })
		}
		claims.Wait()
		for _, status := range got {
			equal(r, "container", status.Container, r.claim("acme"))
		}
		equal(r, "containers made", r.count(fake.Create), 1)
	})
}

func TestClaimOutlivesItsClientAndBoundsItsWaiters(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.Pool.MinSize, w.Sleep.MaxHeld = 0, 1 }, func(r *rig) {
		r.delay(fake.Create, moment)
		ctx, hangUp := context.WithCancel(r.Context())
		first := begin(func() error { return errOf(r.m.Claim(ctx, "acme", "")) })
		r.refused(r.tryClaim("acme"), watcher.ErrQueueFull)
		hangUp()
		r.refused(<-first, context.Canceled)
		pass(2 * moment)
		r.is("acme", Claimed)
	})
}

func TestBadIDsAreRefused(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		for _, id := range []string{"", ".", "..", "../a", "a/b", "-a", "a b", "a\x00b", "a@b", "é", strings.Repeat("a", 64)} {
			r.refused(r.tryClaim(id), ErrBadID)
			r.refused(errOf(r.m.Lease(r.Context(), key(id))), ErrBadID)
			r.refused(errOf(r.m.Delete(r.Context(), id, poolID)), ErrBadID)
		}
		r.hasCounts("warm:1")
		r.claim("A.b_c-9")
	})
}

func TestUnknownTenantGetsNothingAndLeavesNothing(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.refused(errOf(r.m.Lease(r.Context(), key("acme"))), ErrUnknownTenant)
		r.refused(r.exec("acme"), ErrUnknownTenant)
		r.refused(r.tryRelease("acme"), ErrUnknownTenant)
		r.refused(errOf(r.m.Claim(r.Context(), "acme", "other")), ErrUnknownPool)
		pass(moment)
		r.hasCounts("warm:1")
		equal(r, "slots", len(r.m.slots.keys()), 0)
	})
}

func TestNewTenantsAreRateLimitedAndKnownOnesAreNot(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		r.claim("known")
		r.ok(r.tryRelease("known"))
		r.change(func(w *config.Workload) { w.Route = &config.TenantRoute{AnyTenant: true} })
		p := r.m.pools.Get(poolID)
		for range pool.NewTenantBurst {
			r.ok(r.m.admit(key("new"), p, byRequest))
		}
		r.refused(errOf(r.m.Lease(r.Context(), key("new"))), ErrTooManyNew)
		r.ok(r.m.admit(key("known"), p, byRequest))
		pass(time.Second)
		r.ok(r.m.admit(key("new"), p, byRequest))
	})
}

func TestPoolMayBeLeftOutWhereOneFits(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		other := r.workload
		other.ID = "other"
		r.m.SetWorkloads([]*config.Workload{&r.workload, &other})
		r.refused(r.tryClaim("acme"), ErrWhichPool)
		first, err := r.m.Claim(r.Context(), "acme", "other")
		r.ok(err)
		equal(r, "container", r.claim("acme"), first.Container)
	})
}

func TestClaimPassesOverAContainerThatHasVanished(t *testing.T) {
	bubble(t, sized(1, 3), func(r *rig) {
		reserved := r.claimWithNote("acme")
		r.ok(r.tryRelease("acme"))
		pass(moment)
		for _, name := range r.made() {
			r.engine.Engine.Remove(name)
		}
		equal(r, "got the same one", r.hasNote("acme") == reserved, false)
	})
}

func TestFailingDatabaseCommitsNothing(t *testing.T) {
	const refuse = ` BEGIN SELECT RAISE(ABORT, 'disk full'); END`
	bubble(t, sized(1, 3), func(r *rig) {
		reserved := r.claimWithNote("reserved")
		r.ok(r.tryRelease("reserved"))
		r.claimWithNote("claimed")
		pass(moment)
		// On the last statement of each transaction, so that there is something to roll back.
		r.sql(`CREATE TRIGGER a BEFORE INSERT ON claims` + refuse + `; CREATE TRIGGER b BEFORE INSERT ON reservations` + refuse)

		for _, err := range []error{r.tryClaim("new"), r.tryClaim("reserved"), r.tryRelease("claimed")} {
			equal(r, "failed on the database", err != nil && strings.Contains(err.Error(), "disk full"), true)
		}
		pass(moment)
		r.hasCounts("claimed:1 reserved:1 warm:1")
		r.refused(errOf(r.m.Status(r.Context(), "new", "")), ErrUnknownTenant)
		r.ok(r.exec("claimed"))

		r.restart(func() { r.sql(`DROP TRIGGER a; DROP TRIGGER b`) })
		equal(r, "repairs", len(r.m.View().Repairs), 0)
		equal(r, "container", r.hasNote("reserved"), reserved)
	})
}
