package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"dormouse/internal/event"
	"dormouse/internal/state"
	"dormouse/internal/state/cache"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// syncCounts counts the snapshots, restores and repairs of tenants' state, by pool.
type syncCounts struct {
	snapshots, failures, uploaded, restores, restored, repairs *prometheus.CounterVec
	freezes                                                    *prometheus.HistogramVec
}

func newSyncCounts(registered promauto.Factory) syncCounts {
	byPool := func(name, help string) *prometheus.CounterVec {
		return registered.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"pool_id"})
	}
	return syncCounts{
		snapshots: byPool("snapshots_total", "Snapshots that have reached the sink."),
		failures:  byPool("sync_failures_total", "Failures to get state into the sink, not counting repeats of the same."),
		uploaded:  byPool("sync_uploaded_bytes_total", "Bytes that snapshots have added to the sink."),
		restores:  byPool("restores_total", "Snapshots that have been downloaded."),
		restored:  byPool("sync_restored_bytes_total", "Bytes of state that downloads have put on the disk."),
		repairs:   byPool("sync_repairs_total", "Times that damage in the sink has been made good from a local copy."),
		freezes: registered.NewHistogramVec(prometheus.HistogramOpts{
			Name: "snapshot_freeze_seconds", Help: "Time that a container was paused for a snapshot.",
			Buckets: []float64{.005, .01, .025, .05, .1, .25, 1, 5, 30},
		}, []string{"pool_id"}),
	}
}

// observe counts an event of one of the pool's tenants, if it is about that tenant's state.
func (c syncCounts) observe(pool string, e watcher.Event) {
	switch e.Type {
	case event.Snapshot:
		c.snapshots.WithLabelValues(pool).Inc()
		c.uploaded.WithLabelValues(pool).Add(float64(e.Figures["uploaded_bytes"]))
		if frozen := time.Duration(e.Figures["frozen_microseconds"]) * time.Microsecond; frozen > 0 {
			c.freezes.WithLabelValues(pool).Observe(frozen.Seconds())
		}
	case event.SyncFailed:
		c.failures.WithLabelValues(pool).Inc()
	case event.Repaired:
		c.repairs.WithLabelValues(pool).Inc()
	case event.Restored:
		c.restores.WithLabelValues(pool).Inc()
		c.restored.WithLabelValues(pool).Add(float64(e.Figures["restored_bytes"]))
	default:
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
