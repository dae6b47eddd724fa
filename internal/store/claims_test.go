package store

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

func containerRecords(t *testing.T, s *Store) map[string]ContainerRecord {
	t.Helper()
	rows, err := s.Containers(t.Context())
	testenv.Check(t, err)
	byID := map[string]ContainerRecord{}
	for _, row := range rows {
		byID[row.ID] = row
	}
	return byID
}

func TestClaimIsRecordedThroughItsLife(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		ctx, key, at := t.Context(), Key{"p", "acme"}, time.UnixMilli
		c, times := Container{"c", "p", "docker", "print", "gated", Creating, at(1)}, ClaimTimes{at(2), at(3), at(4), at(5)}
		expect := func(err error, status Status, want ContainerRecord, expiry Expiry) {
			t.Helper()
			testenv.Check(t, err)
			want.Container = c
			want.Status = status
			same(t, containerRecords(t, s)[c.ID], want)
			tenants, err := s.TenantsWithID(ctx, "acme")
			testenv.Check(t, err)
			same(t, tenants, []Tenant{{key, at(2), expiry}})
		}
		testenv.Check(t, s.PutContainer(ctx, c))
		c.Depth, c.Status = "created", Warm
		testenv.Check(t, s.PutContainer(ctx, c))
		expect(s.BeginClaim(ctx, key, "c", at(2)), Claimed, ContainerRecord{Tenant: "acme", Claim: ClaimTimes{Created: at(2)}}, Expiry{})
		expect(s.UpdateClaims(ctx, map[string]ClaimTimes{"c": times, "ended": times}), Claimed, ContainerRecord{Tenant: "acme", Claim: times}, Expiry{})
		expect(s.Reserve(ctx, key, "c", at(6)), Reserved, ContainerRecord{Tenant: "acme", ReservedUntil: at(6)}, Expiry{})
		expect(s.BeginClaim(ctx, key, "c", at(7)), Claimed, ContainerRecord{Tenant: "acme", Claim: ClaimTimes{Created: at(7)}}, Expiry{})
		why := Expiry{"too_old", time.Hour, time.Minute}
		expect(s.Expire(ctx, key, "c", why), Retiring, ContainerRecord{}, why)

		c.ID = "next"
		testenv.Check(t, s.PutContainer(ctx, c))
		expect(s.BeginClaim(ctx, key, "next", at(8)), Claimed, ContainerRecord{Tenant: "acme", Claim: ClaimTimes{Created: at(8)}}, Expiry{})
		testenv.Check(t, s.DeleteContainer(ctx, "next")) // and its claim with it
		testenv.Check(t, s.DeleteTenant(ctx, key))
		same(t, []any{tenantsOf(t, s), len(containerRecords(t, s))}, []any{"", 1})
	})
}

func TestNoTenantGetsTwoContainersOrAnothers(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		ctx, now, acme, bob, eve := t.Context(), time.Now(), Key{"p", "acme"}, Key{"p", "bob"}, Key{"p", "eve"}
		for _, id := range []string{"claimed", "reserved", "retiring", "warm"} {
			testenv.Check(t, s.PutContainer(ctx, Container{ID: id, Status: Warm}))
		}
		testenv.Check(t, s.BeginClaim(ctx, acme, "claimed", now))
		testenv.Check(t, s.BeginClaim(ctx, bob, "reserved", now))
		testenv.Check(t, s.Reserve(ctx, bob, "reserved", now))
		testenv.Check(t, s.MarkRetiring(ctx, "retiring"))
		before := containerRecords(t, s)
		for name, err := range map[string]error{
			"claim another's claim":       s.BeginClaim(ctx, eve, "claimed", now),
			"claim another's reservation": s.BeginClaim(ctx, eve, "reserved", now),
			"claim it from another pool":  s.BeginClaim(ctx, Key{"q", "acme"}, "claimed", now),
			"claim what is retiring":      s.BeginClaim(ctx, eve, "retiring", now),
			"claim what is gone":          s.BeginClaim(ctx, eve, "absent", now),
			"claim beside a claim":        s.BeginClaim(ctx, acme, "warm", now),
			"claim beside a reservation":  s.BeginClaim(ctx, bob, "warm", now),
			"reserve another's claim":     s.Reserve(ctx, bob, "claimed", now),
			"reserve for nobody":          s.Reserve(ctx, eve, "warm", now),
			"forget one with a claim":     s.DeleteTenant(ctx, acme),
			"forget one with a reserve":   s.DeleteTenant(ctx, bob),
		} {
			if err == nil {
				t.Errorf("could %s", name)
			}
		}
		same(t, containerRecords(t, s), before)
		same(t, tenantsOf(t, s), "acme bob")
		testenv.Check(t, s.BeginClaim(ctx, Key{"q", "acme"}, "warm", now)) // each pool is apart
	})
}

func TestTenantsAreAddedOnceAndPaged(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		addTenant(t, s, "b")
		added, err := s.AddTenants(t.Context(), []Key{{"q", "b"}, {"p", "c"}, {"p", "b"}, {"z", "a"}, {"p", "c"}})
		same(t, []any{added, err}, []any{3, nil})
		for after, want := range map[Key][]Key{{}: {{"z", "a"}, {"p", "b"}}, {"p", "b"}: {{"q", "b"}, {"p", "c"}}, {"p", "c"}: nil} {
			page, err := s.Tenants(t.Context(), after, 2)
			testenv.Check(t, err)
			var got []Key
			for _, tenant := range page {
				got = append(got, tenant.Key)
			}
			same(t, got, want)
		}
	})
}

func TestTenantsSortByTheirBytes(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		for _, id := range []string{"ab", "a_c", "a-d", "B", "a1"} {
			addTenant(t, s, id)
		}
		same(t, tenantsOf(t, s), "B a-d a1 a_c ab")
	})
}

func TestCompetingClaimsNeverBothSucceed(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		ctx, now := t.Context(), time.Now()
		for round := range 20 {
			name := func(prefix string) string { return fmt.Sprint(prefix, round) }
			a, b, x, y := Key{"p", name("a")}, Key{"p", name("b")}, name("x"), name("y")
			_, err := s.AddTenants(ctx, []Key{a, b})
			testenv.Check(t, err)
			for what, competitors := range map[string][2]func() error{
				"tenant":    {func() error { return s.BeginClaim(ctx, a, x, now) }, func() error { return s.Reserve(ctx, a, y, now) }},
				"container": {func() error { return s.BeginClaim(ctx, a, x, now) }, func() error { return s.Reserve(ctx, b, x, now) }},
				"retiring":  {func() error { return s.BeginClaim(ctx, a, x, now) }, func() error { return s.MarkRetiring(ctx, x) }},
			} {
				for _, id := range []string{x, y} {
					testenv.Check(t, s.DeleteContainer(ctx, id))
					testenv.Check(t, s.PutContainer(ctx, Container{ID: id, Status: Warm}))
				}
				var first error
				var both sync.WaitGroup
				both.Go(func() { first = competitors[0]() })
				second := competitors[1]()
				both.Wait()
				if held := containerRecords(t, s)[x]; what == "retiring" {
					same(t, []any{second, held.Status, held.Tenant}, []any{nil, Retiring, ""})
				} else if (first == nil) == (second == nil) {
					t.Fatalf("rivals for one %s got %v and %v", what, first, second)
				}
			}
		}
	})
}
