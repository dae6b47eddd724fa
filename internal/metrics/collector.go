package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"dormouse/internal/catalog"
	"dormouse/internal/state"
	"dormouse/internal/state/cache"
	"dormouse/internal/store"
	"dormouse/internal/tenant"
	"dormouse/watcher"
)

// collectorFunc is a [prometheus.Collector] that reads its values at each scrape, so that they cost nothing in between.
type collectorFunc func(chan<- prometheus.Metric)

// Describe describes nothing, which makes the registry accept whatever Collect sends.
func (collectorFunc) Describe(chan<- *prometheus.Desc) {}

func (f collectorFunc) Collect(metrics chan<- prometheus.Metric) { f(metrics) }

// oneIf returns 1 for true, and 0 for false.
func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// desc describes the metric that is called "dormouse_" and name.
func desc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("dormouse_"+name, help, labels, nil)
}

// gauge returns one sample of the gauge d. labels are the values of its labels.
func gauge[N int | int64 | float64](d *prometheus.Desc, value N, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
}

// counter returns one sample of the counter d. labels are the values of its labels.
func counter(d *prometheus.Desc, value float64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(d, prometheus.CounterValue, value, labels...)
}

// collectServices sends the metrics of the catalog's services and engines, and its number of faults.
func collectServices(view catalog.View, metrics chan<- prometheus.Metric) {
	metrics <- gauge(desc("config_faults", "Faults in labels and files, warnings included."), len(view.Faults))
	engineUp := desc("engine_up", "1 while the engine is connected.", "engine")
	for _, engine := range view.Engines {
		metrics <- gauge(engineUp, oneIf(engine.Err == nil), engine.Name)
	}

	inState := desc("service_state", "1 for the state that the service is in, 0 for the others.", "service", "state")
	asleep := desc("asleep_seconds_total", "Time that the service has spent napping.", "service")
	held := desc("held_requests", "Requests and connections that wait for the service.", "service")
	leases := desc("leases", "Requests, connections and dependents that keep the service awake.", "service")
	for _, s := range view.Services {
		status := s.Watched.Status()
		for _, state := range []watcher.State{watcher.Napping, watcher.Starting, watcher.Ready, watcher.Stopping, watcher.Failed} {
			metrics <- gauge(inState, oneIf(state == status.State), s.Name, string(state))
		}
		metrics <- gauge(held, status.Held, s.Name)
		metrics <- gauge(leases, status.Leases, s.Name)
		metrics <- counter(asleep, status.TimeAsleep.Seconds(), s.Name)
	}
}

// collectPools sends the metrics of the tenants' pools, and the counts of what recovery has repaired.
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

// collectBacklogs sends, for each pool, the metrics of the state that has not reached its sink.
func collectBacklogs(backlogs map[string]state.Backlog, metrics chan<- prometheus.Metric) {
	unsynced := desc("sync_tenants", "Tenants whose latest state is not the sink's, by why.", "pool_id", "state")
	paths := desc("sync_pending_paths", "Changed paths that failed attempts have left out of the sink.", "pool_id")
	damaged := desc("sync_damaged_tenants", "Tenants with snapshots that can be neither restored nor mended.", "pool_id")
	replaced := desc("sink_replaced", "1 while another sink is in the place of the pool's own.", "pool_id")
	for pool, backlog := range backlogs {
		for _, why := range []store.SyncState{store.SyncPending, store.Syncing, store.SyncFailing, store.SyncConflict} {
			metrics <- gauge(unsynced, backlog.Tenants[why], pool, string(why))
		}
		metrics <- gauge(paths, backlog.Paths, pool)
		metrics <- gauge(damaged, backlog.Damaged, pool)
		metrics <- gauge(replaced, oneIf(backlog.SinkReplaced), pool)
	}
}

// collectCache sends the metrics of the cache of tenants' local copies.
func collectCache(s cache.Status, metrics chan<- prometheus.Metric) {
	limit := float64(s.EffectiveMaxBytes)
	metrics <- gauge(desc("cache_usage_bytes", "What tenants' local copies take."), s.UsageBytes)
	metrics <- gauge(desc("cache_effective_max_bytes", "The cache's limit."), s.EffectiveMaxBytes)
	metrics <- gauge(desc("cache_high_watermark_bytes", "Usage above which eviction begins."), limit*s.HighWatermark)
	metrics <- gauge(desc("cache_low_watermark_bytes", "Usage at which eviction ends."), limit*s.LowWatermark)
	metrics <- gauge(desc("cache_free_bytes", "Free space on the data directory's filesystem."), s.FreeBytes)
	metrics <- gauge(desc("cache_reserve_bytes", "Space that is to stay free."), s.ReserveBytes)
	metrics <- gauge(desc("cache_entries", "Local copies."), s.Entries)
	metrics <- gauge(desc("cache_reclaimable_bytes", "What could be evicted now."), s.ReclaimableBytes)
	metrics <- gauge(desc("cache_measurable", "1 unless usage or free space cannot be measured."), oneIf(s.MeasureError == ""))
	metrics <- counter(desc("cache_evictions_total", "Local copies that have been evicted."), float64(s.Evictions))
	metrics <- counter(desc("cache_evicted_bytes_total", "What evictions have freed."), float64(s.EvictedBytes))
	blocked := desc("cache_blocked_bytes", "What cannot be evicted, by why.", "reason")
	for _, why := range cache.Blocks() {
		metrics <- gauge(blocked, s.BlockedBytes[why], string(why))
	}
	if last := s.LastEviction; last != nil {
		metrics <- gauge(desc("cache_last_run_timestamp_seconds", "When eviction last ran."), last.At.Unix())
		metrics <- gauge(desc("cache_last_run_freed_bytes", "By how much its last run lowered the usage."), last.UsageBeforeBytes-last.UsageAfterBytes)
	}
}
