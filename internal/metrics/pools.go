package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"dormouse/internal/store"
	"dormouse/internal/tenant"
)

// collectPools sends the metrics of the tenants' pools, and of recovery.
func collectPools(view tenant.View, metrics chan<- prometheus.Metric) {
	containers := desc("pool_containers", "Containers of the pool, by status.", "pool_id", "status")
	healthy := desc("pool_healthy", "1 unless the pool fails to make containers.", "pool_id")
	watches := desc("idle_reaper_watches_active", "State directories that are watched for file_idle_ttl.", "pool_id")
	expirations := desc("idle_reaper_expirations_total", "Claims released because file_idle_ttl passed.", "pool_id")
	resets := desc("idle_reaper_resets_total", "Writes that reset the clock of file_idle_ttl.", "pool_id")
	repairs := desc("recovery_repairs_total", "Disagreements between database, disk and engine that were put right.", "kind")
	for _, kind := range tenant.Repairs() {
		metrics <- counter(repairs, float64(view.Repairs[kind]), string(kind))
	}
	for _, p := range view.Pools {
		id := p.Workload.ID
		for _, status := range []store.Status{store.Creating, store.Warm, store.Claimed, store.Reserved, store.Retiring} {
			metrics <- gauge(containers, p.Counts[status], id, string(status))
		}
		metrics <- gauge(healthy, oneIf(p.Err == nil), id)
		metrics <- gauge(watches, p.Watches, id)
		metrics <- counter(expirations, float64(p.IdleExpirations), id)
		metrics <- counter(resets, float64(p.IdleResets), id)
	}
}
