package tenant

import (
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
)

func checked(w *config.Workload) {
	w.Container.Healthcheck = &config.Healthcheck{Test: []string{"CMD", "check"}, Interval: 2 * time.Second, Retries: 3}
}

func TestLostContainerIsReplacedWithItsFilesAndLifetime(t *testing.T) {
	for name, lose := range map[string]func(*rig, string){
		"dead":    func(r *rig, id string) { r.engine.Exit(id, 1) },
		"removed": func(r *rig, id string) { r.engine.Engine.Remove(id) },
		"unhealthy": func(r *rig, id string) {
			r.exits("check", 1)
			pass(4 * time.Second) // half way between the second check and the third
			equal(r, "container after two failures", r.status("acme").Container, id)
			pass(3 * time.Second)
			r.exits("check", 0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(w *config.Workload) { checked(w); w.Limits.MaxLifetime = time.Hour }, func(r *rig) {
				first := r.claimWithNote("acme")
				ends := r.status("acme").EndsAt
				pass(moment)
				lose(r, first)
				pass(2 * moment)
				r.hasCounts("claimed:1 warm:1")
				equal(r, "kept", r.exists(first), false)
				r.restart()
				equal(r, "the lifetime goes on", r.status("acme").EndsAt.Equal(ends), true)
				r.hasNote("acme")
			})
		})
	}
}

func TestHealthChecksNeitherWakeNorKeepAwake(t *testing.T) {
	bubble(t, func(w *config.Workload) { checked(w); w.Sleep.IdleTimeout = 5 * time.Second }, func(r *rig) {
		first := r.claim("acme")
		pass(30 * time.Second)
		equal(r, "one to wake, and two while awake", r.ran(), "check check check")
		r.ok(r.exec("acme"))
		equal(r, "container", r.status("acme").Container, first)
	})
}

func TestCommandOutlastsTheRemovalOfItsContainer(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		first := r.claim("acme")
		r.ok(r.status("acme").Service.Sleep(r.Context()))
		r.delay(fake.Start, moment)
		running := begin(func() error { return r.exec("acme") })
		r.engine.Engine.Remove(first)
		r.ok(<-running)
		equal(r, "commands", r.ran(), "work")
	})
}

// displace leaves acme's claim without a container, until resetEngine.
func displace(r *rig) {
	first := r.claimWithNote("acme")
	r.fail(fake.Create)
	r.engine.Exit(first, 1)
	pass(5 * moment)
	r.is("acme", Claiming)
}

func TestFailedReplacementIsRetriedAndKeepsTheLifetime(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.Limits.MaxLifetime = time.Hour }, func(r *rig) {
		ends := time.Now().Add(time.Hour)
		displace(r)
		r.resetEngine()
		pass(30 * moment)
		r.is("acme", Claimed)
		equal(r, "the lifetime goes on", r.status("acme").EndsAt.Equal(ends), true)
		r.hasNote("acme")
	})
}

func TestClaimWithoutAContainerStillEnds(t *testing.T) {
	for name, test := range map[string]struct {
		end  func(*rig)
		want State
	}{
		"released":  {func(r *rig) { r.ok(r.tryRelease("acme")) }, Released},
		"abandoned": {func(r *rig) { r.change(func(w *config.Workload) { w.Pool.IdleTimeout = moment }) }, Released},
		"expired":   {func(r *rig) { r.change(func(w *config.Workload) { w.Limits.MaxLifetime = moment }) }, Expired},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, nil, func(r *rig) {
				displace(r)
				test.end(r)
				r.resetEngine()
				pass(30 * moment)
				r.is("acme", test.want)
				r.hasCounts("warm:1")
			})
		})
	}
}

func TestAppThatKeepsDyingIsReplacedLessAndLessOften(t *testing.T) {
	bubble(t, sized(0, 2), func(r *rig) {
		r.claimWithNote("acme")
		for range 20 {
			r.engine.Exit(r.status("acme").Container, 1)
			pass(moment)
		}
		equal(r, "the first, and those after 0, 1, 3, 7 and 15 s", r.count(fake.Create), 6)
	})
}
