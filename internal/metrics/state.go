package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"dormouse/internal/catalog"
	"dormouse/watcher"
)

// stateCollector reads the services at each scrape, so that between scrapes
// their state costs nothing to offer.
type stateCollector struct {
	view                                        func() catalog.View
	state, asleep, held, leases, engine, faults *prometheus.Desc
}

func newStateCollector(view func() catalog.View) *stateCollector {
	return &stateCollector{
		view:   view,
		state:  desc("service_state", "1 for the state that the service is in, 0 for the others.", "service", "state"),
		asleep: desc("asleep_seconds_total", "Time that the service has spent napping.", "service"),
		held:   desc("held_requests", "Requests and connections that wait for the service.", "service"),
		leases: desc("leases", "Requests, connections and dependents that keep the service awake.", "service"),
		engine: desc("engine_up", "1 while the engine is connected.", "engine"),
		faults: desc("config_faults", "Faults in labels and files, warnings included."),
	}
}

func (c *stateCollector) Describe(descs chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{c.state, c.asleep, c.held, c.leases, c.engine, c.faults} {
		descs <- d
	}
}

func (c *stateCollector) Collect(metrics chan<- prometheus.Metric) {
	view := c.view()
	metrics <- gauge(c.faults, len(view.Faults))
	for _, engine := range view.Engines {
		metrics <- gauge(c.engine, oneIf(engine.Err == nil), engine.Name)
	}
	for _, s := range view.Services {
		status := s.Watched.Status()
		for _, state := range []watcher.State{watcher.Napping, watcher.Starting, watcher.Ready, watcher.Stopping, watcher.Failed} {
			metrics <- gauge(c.state, oneIf(state == status.State), s.Name, string(state))
		}
		metrics <- gauge(c.held, status.Held, s.Name)
		metrics <- gauge(c.leases, status.Leases, s.Name)
		metrics <- counter(c.asleep, status.TimeAsleep.Seconds(), s.Name)
	}
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

func desc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("dormouse_"+name, help, labels, nil)
}

func gauge[N int | int64 | float64](d *prometheus.Desc, value N, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
}

func counter(d *prometheus.Desc, value float64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(d, prometheus.CounterValue, value, labels...)
}
