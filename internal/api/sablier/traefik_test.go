package sablier

import (
	"net/http"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/catalog"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/watcher"
)

// checkInterval is how long after a start the engine first runs the health check.
const checkInterval = 30 * time.Second

// addChecked makes a container whose health check passes at once when we run it.
// With an interval of 0, the engine never calls it healthy.
func (r *rig) addChecked(service catalog.Service, interval time.Duration) {
	app := fake.App{Exec: func([]string) int { return 0 }, Boot: func() {
		if interval > 0 {
			time.AfterFunc(interval, func() {
				r.engine.Change(service.Name, provider.StateChanged, func(c *provider.Container) { c.Healthy = true })
			})
		}
	}}
	c := r.engine.Create(provider.Container{Name: service.Name, Healthcheck: &provider.Healthcheck{Timeout: time.Second}}, app)
	sleep := config.DefaultSleep()
	sleep.IdleTimeout = config.DefaultSession
	service.Watched = r.watcher.Add(&r.engine, c, watcher.Spec{Name: service.Name, Sleep: sleep})
	r.mu.Lock()
	defer r.mu.Unlock()
	r.services = append(r.services, service)
}

func TestContainerBehindTraefikIsReadyWhenTheEngineCallsItHealthy(t *testing.T) {
	scenario(t, func(r *rig) {
		// The rig passes on no events, so the health status is seen at the next poll.
		const interval = checkInterval - time.Millisecond
		r.addChecked(catalog.Service{Name: "plain"}, interval)
		r.respondsWith("blocking?names=plain&session_duration=1s", http.StatusOK, ready, 0)

		r.addChecked(catalog.Service{Name: "wiki", BehindTraefik: true}, interval)
		r.respondsWith("blocking?names=wiki&session_duration=10s", http.StatusOK, ready, checkInterval)
		r.respondsWith("poke?names=wiki&session_duration=10s", http.StatusOK, ready, 0)
		r.after(9*time.Second, "wiki")
		r.after(2*time.Second, "")

		r.addChecked(catalog.Service{Name: "later", BehindTraefik: true, Sablier: config.Sablier{ReadyAfter: time.Second}}, interval)
		r.respondsWith("blocking?names=later", http.StatusOK, ready, checkInterval+time.Second)

		r.addChecked(catalog.Service{Name: "sick", BehindTraefik: true}, 0)
		r.respondsWith("blocking?names=sick&timeout=1h", http.StatusGatewayTimeout, notReady, config.DefaultSleep().WakeTimeout)
		r.respondsWith("dynamic?names=sick", http.StatusOK, notReady, firstProbeTimeout)
	})
}
