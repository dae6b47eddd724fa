// Package metrics offers what dormouse does to Prometheus.
package metrics

import (
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"dormouse/internal/catalog"
	"dormouse/internal/state"
	"dormouse/internal/tenant"
	"dormouse/watcher"
)

// Metrics counts what it is told, and reads the rest at each scrape.
type Metrics struct {
	counted, read *prometheus.Registry
	wakes         *prometheus.CounterVec
	wakeTime      *prometheus.HistogramVec
	requests      *prometheus.CounterVec
	syncs         syncCounts
}

// New returns metrics that ask droppedEvents for its count at each scrape.
func New(droppedEvents func() uint64) *Metrics {
	registry := prometheus.NewRegistry()
	registered := promauto.With(prometheus.WrapRegistererWithPrefix("dormouse_", registry))
	registered.NewCounterFunc(prometheus.CounterOpts{
		Name: "events_dropped_total", Help: "Events that a slow subscriber missed.",
	}, func() float64 { return float64(droppedEvents()) })
	return &Metrics{
		counted: registry,
		read:    prometheus.NewRegistry(),
		syncs:   newSyncCounts(registered),
		wakes: registered.NewCounterVec(prometheus.CounterOpts{
			Name: "wakes_total", Help: "Wakes that have ended, by result: ready, exited, timeout or error.",
		}, []string{"service", "result"}),
		wakeTime: registered.NewHistogramVec(prometheus.HistogramOpts{
			Name: "wake_duration_seconds", Help: "Time from the first lease until the app answered.",
			Buckets: []float64{.01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60, 180},
		}, []string{"service"}),
		requests: registered.NewCounterVec(prometheus.CounterOpts{
			Name: "requests_total", Help: "HTTP requests that have ended, by status.",
		}, []string{"service", "status"}),
	}
}

// Include adds what a keeper has to tell, at each scrape.
func (m *Metrics) Include(keeper *state.Manager) { m.read.MustRegister(keeperCollector{keeper}) }

// Handler serves the metrics, along with the state that the views return.
func (m *Metrics) Handler(view func() catalog.View, pools func() tenant.View) http.Handler {
	read := prometheus.NewRegistry()
	read.MustRegister(newStateCollector(view), newPoolCollector(pools), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	serve := promhttp.HandlerFor(prometheus.Gatherers{m.counted, m.read, read}, promhttp.HandlerOpts{})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		serve.ServeHTTP(w, r)
		m.forgetGone(view, pools) // afterwards, so that their last counts are delivered
	})
}

// forgetGone drops the series of services that no longer exist, which would
// pile up where containers come and go under new names.
func (m *Metrics) forgetGone(view func() catalog.View, pools func() tenant.View) {
	// Gathered ahead of the view, so that a newcomer is never taken for gone.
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

// Answered counts a request.
func (m *Metrics) Answered(service string, status int) {
	m.requests.WithLabelValues(service, strconv.Itoa(status)).Inc()
}

// Observe counts an event.
func (m *Metrics) Observe(e watcher.Event) {
	// A tenant's name would add series without bound where nobody scrapes.
	if _, pool, ofTenant := strings.Cut(e.Service, "@"); ofTenant {
		e.Service = tenant.PoolServiceName(pool)
		m.syncs.observe(pool, e)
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
