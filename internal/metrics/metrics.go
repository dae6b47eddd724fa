// Package metrics serves dormouse's metrics in the format of Prometheus.
package metrics

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"dormouse/internal/catalog"
	"dormouse/internal/cluster"
	"dormouse/internal/event"
	"dormouse/internal/state"
	"dormouse/internal/tenant"
	"dormouse/watcher"
)

// Metrics counts the events and requests that are reported to it, and reads all other values at each scrape.
type Metrics struct {
	// counted has the metrics that Metrics counts itself, and read has those of [Metrics.IncludeState] and [Metrics.IncludeNode].
	counted, read *prometheus.Registry

	// These are by service.
	wakes, requests *prometheus.CounterVec
	wakeTime        *prometheus.HistogramVec
	// These are about tenants' state, by pool.
	snapshots, syncFailures, uploaded, restores, restored, repairs *prometheus.CounterVec
	freezes                                                        *prometheus.HistogramVec
}

// New returns metrics that ask droppedEvents for its count at each scrape.
func New(droppedEvents func() uint64) *Metrics {
	registry := prometheus.NewRegistry()
	registered := promauto.With(prometheus.WrapRegistererWithPrefix("dormouse_", registry))
	registered.NewCounterFunc(prometheus.CounterOpts{
		Name: "events_dropped_total", Help: "Events that a slow subscriber missed.",
	}, func() float64 { return float64(droppedEvents()) })
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return registered.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return &Metrics{
		counted:  registry,
		read:     prometheus.NewRegistry(),
		wakes:    counters("wakes_total", "Wakes that have ended, by result: ready, exited, timeout or error.", "service", "result"),
		requests: counters("requests_total", "HTTP requests that have ended, by status.", "service", "status"),
		wakeTime: registered.NewHistogramVec(prometheus.HistogramOpts{
			Name: "wake_duration_seconds", Help: "Time from the first lease until the app answered.",
			Buckets: []float64{.01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60, 180},
		}, []string{"service"}),
		snapshots:    counters("snapshots_total", "Snapshots that have reached the sink.", "pool_id"),
		syncFailures: counters("sync_failures_total", "Failures to get state into the sink, not counting repeats of the same.", "pool_id"),
		uploaded:     counters("sync_uploaded_bytes_total", "Bytes that snapshots have added to the sink.", "pool_id"),
		restores:     counters("restores_total", "Snapshots that have been downloaded.", "pool_id"),
		restored:     counters("sync_restored_bytes_total", "Bytes of state that downloads have put on the disk.", "pool_id"),
		repairs:      counters("sync_repairs_total", "Times that damage in the sink has been made good from a local copy.", "pool_id"),
		freezes: registered.NewHistogramVec(prometheus.HistogramOpts{
			Name: "snapshot_freeze_seconds", Help: "Time that a container was paused for a snapshot.",
			Buckets: []float64{.005, .01, .025, .05, .1, .25, 1, 5, 30},
		}, []string{"pool_id"}),
	}
}

// IncludeState adds the metrics of the state manager's sinks and cache.
func (m *Metrics) IncludeState(manager *state.Manager) {
	m.read.MustRegister(collectorFunc(func(metrics chan<- prometheus.Metric) {
		collectBacklogs(manager.Backlogs(), metrics)
		collectCache(manager.Cache.Status(context.Background()), metrics)
	}))
}

// IncludeNode adds the metrics of this node's membership in its cluster.
func (m *Metrics) IncludeNode(node *cluster.Node) {
	registered := promauto.With(prometheus.WrapRegistererWithPrefix("dormouse_", m.read))
	registered.NewGaugeFunc(prometheus.GaugeOpts{Name: "node_live", Help: "1 while the node has renewed its row in time."},
		func() float64 { return float64(oneIf(node.Live())) })
	registered.NewGaugeFunc(prometheus.GaugeOpts{Name: "node_tenants", Help: "Tenants that the node owns."},
		func() float64 { return float64(len(node.Tenants())) })
}

// Handler returns the handler for scrapes. Each scrape calls view and pools, for the metrics of
// services and of pools, and afterwards drops the series of services that no longer exist.
func (m *Metrics) Handler(view func() catalog.View, pools func() tenant.View) http.Handler {
	read := prometheus.NewRegistry()
	read.MustRegister(collectorFunc(func(metrics chan<- prometheus.Metric) {
		collectServices(view(), metrics)
		collectPools(pools(), metrics)
	}))
	read.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	serve := promhttp.HandlerFor(prometheus.Gatherers{m.counted, m.read, read}, promhttp.HandlerOpts{})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		serve.ServeHTTP(w, r)
		m.dropRemovedServices(view, pools) // afterwards, so that the scrape has those services' last counts
	})
}

// dropRemovedServices drops the series of services that no longer exist, which would
// pile up where containers come and go under new names.
func (m *Metrics) dropRemovedServices(view func() catalog.View, pools func() tenant.View) {
	// The series are gathered before the view is taken, so that a new service is never taken for a removed one.
	families, _ := m.counted.Gather() // on failure, the next scrape tries again
	kept := map[string]bool{"": true} // requests that matched no route
	v := view()
	for _, s := range v.Services {
		kept[s.Name] = true
	}
	for _, route := range v.Static {
		kept[route.Alias] = true
	}
	for _, p := range pools().Pools {
		kept[tenant.PoolServiceName(p.Workload.ID)] = true
	}
	for _, family := range families {
		for _, series := range family.GetMetric() {
			for _, label := range series.GetLabel() {
				if label.GetName() == "service" && !kept[label.GetValue()] {
					gone := prometheus.Labels{"service": label.GetValue()}
					m.wakes.DeletePartialMatch(gone)
					m.wakeTime.DeletePartialMatch(gone)
					m.requests.DeletePartialMatch(gone)
				}
			}
		}
	}
}

// Answered counts an HTTP request that has ended. It is for the proxy's option of the same name.
func (m *Metrics) Answered(service string, status int) {
	m.requests.WithLabelValues(service, strconv.Itoa(status)).Inc()
}

// Observe counts an event, if it ends a wake or is about a tenant's state. A tenant's events are counted under its pool.
func (m *Metrics) Observe(e watcher.Event) {
	// Tenants are counted by pool. Their names would add series without bound if nobody scrapes.
	if _, pool, ofTenant := strings.Cut(e.Service, "@"); ofTenant {
		e.Service = tenant.PoolServiceName(pool)
		m.observeState(pool, e)
	}
	if e.Type != watcher.EventReady && e.Type != watcher.EventError {
		return
	}
	result := "error"
	_, exited := errors.AsType[*watcher.ExitError](e.Err)
	switch {
	case e.Err == nil:
		result = "ready"
		m.wakeTime.WithLabelValues(e.Service).Observe(e.Took.Seconds())
	case exited:
		result = "exited"
	case errors.Is(e.Err, watcher.ErrTimeout):
		result = "timeout"
	}
	m.wakes.WithLabelValues(e.Service, result).Inc()
}

// observeState counts a tenant's event under its pool, if the event reports a snapshot, a failed sync, a repair or a restore.
func (m *Metrics) observeState(pool string, e watcher.Event) {
	switch e.Type {
	case event.Snapshot:
		m.snapshots.WithLabelValues(pool).Inc()
		m.uploaded.WithLabelValues(pool).Add(float64(e.Figures["uploaded_bytes"]))
		if frozen := time.Duration(e.Figures["frozen_microseconds"]) * time.Microsecond; frozen > 0 {
			m.freezes.WithLabelValues(pool).Observe(frozen.Seconds())
		}
	case event.SyncFailed:
		m.syncFailures.WithLabelValues(pool).Inc()
	case event.Repaired:
		m.repairs.WithLabelValues(pool).Inc()
	case event.Restored:
		m.restores.WithLabelValues(pool).Inc()
		m.restored.WithLabelValues(pool).Add(float64(e.Figures["restored_bytes"]))
	default:
	}
}
