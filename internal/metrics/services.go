package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"dormouse/internal/catalog"
	"dormouse/watcher"
)

// collectServices sends the metrics of the catalog's services and engines.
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
