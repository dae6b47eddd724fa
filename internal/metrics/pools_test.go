package metrics

import (
	"errors"
	"net/http"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/watcher"
)

func TestScrapeFollowsThePools(t *testing.T) {
	repair := tenant.Repairs()[0]
	page := scrape(New(func() uint64 { return 0 }).Handler(noServices, func() tenant.View {
		return tenant.View{Repairs: map[tenant.Repair]int{repair: 6}, Pools: []tenant.PoolView{
			{Workload: &config.Workload{ID: "a"}, Counts: map[store.Status]int{store.Warm: 2}, Watches: 3, IdleExpirations: 4, IdleResets: 5},
			{Workload: &config.Workload{ID: "b"}, Err: errors.New("no image")},
		}}
	}))
	expect(t, page,
		`pool_containers{pool_id="a",status="warm"} 2`, `pool_containers{pool_id="a",status="claimed"} 0`,
		`pool_healthy{pool_id="a"} 1`, `pool_healthy{pool_id="b"} 0`,
		`idle_reaper_watches_active{pool_id="a"} 3`, `idle_reaper_expirations_total{pool_id="a"} 4`, `idle_reaper_resets_total{pool_id="a"} 5`,
		`idle_reaper_resets_total{pool_id="b"} 0`,
		`recovery_repairs_total{kind="`+string(repair)+`"} 6`, `recovery_repairs_total{kind="`+string(tenant.Repairs()[1])+`"} 0`)
}

func TestTenantsAreCountedTogetherForAsLongAsTheirPoolLasts(t *testing.T) {
	m, pools := New(func() uint64 { return 0 }), []tenant.PoolView{{Workload: &config.Workload{ID: "notes"}}}
	h := m.Handler(noServices, func() tenant.View { return tenant.View{Pools: pools} })
	for _, id := range []string{"acme", "other"} {
		m.Observe(watcher.Event{Service: store.Key{Pool: "notes", Tenant: id}.String(), Type: watcher.EventReady})
		m.Answered(tenant.PoolServiceName("notes"), http.StatusOK)
	}
	for range 2 {
		expect(t, scrape(h), `wakes_total{result="ready",service="*@notes"} 2`, `requests_total{service="*@notes",status="200"} 2`)
	}
	pools = nil
	scrape(h)
	if page := scrape(h); strings.Contains(page, "notes") {
		t.Errorf("a removed pool outlasts its last scrape:\n%s", page)
	}
}
