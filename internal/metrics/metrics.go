// Package metrics offers what dormouse does to Prometheus.
package metrics

import (
	"errors"
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"dormouse/internal/catalog"
	"dormouse/watcher"
)

// Metrics counts what it is told, and reads the rest at each scrape.
type Metrics struct {
	registry *prometheus.Registry
	wakes    *prometheus.CounterVec
	wakeTime *prometheus.HistogramVec
	requests *prometheus.CounterVec
}

// New returns metrics that ask droppedEvents for its count at each scrape.
func New(droppedEvents func() uint64) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registered := promauto.With(prometheus.WrapRegistererWithPrefix("dormouse_", registry))
	registered.NewCounterFunc(prometheus.CounterOpts{
		Name: "events_dropped_total", Help: "Events that a slow subscriber missed.",
	}, func() float64 { return float64(droppedEvents()) })
	return &Metrics{
		registry: registry,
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

// Handler serves the metrics, along with the state that view returns. Call it once.
func (m *Metrics) Handler(view func() catalog.View) http.Handler {
	m.registry.MustRegister(newStateCollector(view))
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

// Answered counts a request.
func (m *Metrics) Answered(service string, status int) {
	m.requests.WithLabelValues(service, strconv.Itoa(status)).Inc()
}

// Observe counts an event.
func (m *Metrics) Observe(e watcher.Event) {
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
