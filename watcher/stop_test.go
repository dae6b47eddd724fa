package watcher

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

// failureMessages joins the messages of a service's EventTroubles.
func (r *rig) failureMessages(service string) string {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	var messages []string
	for _, e := range r.events {
		if e.Service == service && e.Type == EventTrouble {
			messages = append(messages, e.Message)
		}
	}
	return strings.Join(messages, ", ")
}

func autoRemoved(a *app) { a.autoRemove = true }

func inAwakeGroup(a *app) { a.spec.Sleep.Group = "group" }

func TestContainerThatAStopWouldDeleteIsOnlyEverPaused(t *testing.T) {
	stopsLater := func(a *app) { a.spec.Sleep.StopAfter = 2 * idle }
	for name, test := range map[string]struct {
		options []func(*app)
		// use wakes the container, and does what else is to put it to sleep.
		use func(*rig, *app)
	}{
		"idle":       {nil, func(_ *rig, a *app) { a.visit() }},
		"kill":       {[]func(*app){by(config.Kill)}, func(_ *rig, a *app) { a.visit() }},
		"stop_after": {[]func(*app){by(config.Pause), stopsLater}, func(_ *rig, a *app) { a.visit() }},
		"on request": {nil, func(r *rig, a *app) {
			a.visit()
			r.failsWith(a.Sleep(r.Context()), nil)
		}},
		"booked": {nil, func(r *rig, a *app) { r.failsWith(a.Book(r.Context(), config.Healthy, idle), nil) }},
		"reloaded": {[]func(*app){by(config.Pause)}, func(_ *rig, a *app) {
			a.visit()
			a.spec.Sleep.StopMethod = config.Stop
			a.Configure(a.spec)
		}},
		"awake group": {[]func(*app){inAwakeGroup, stopsLater}, func(r *rig, a *app) {
			a.visit()
			r.within(r.add("rival", inAwakeGroup).visit(), evictionIdleTimeout)
		}},
		"dependency": {[]func(*app){unlabelled}, func(r *rig, a *app) {
			r.add("dependent", needs(a, config.Started), stopsLater).visit()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				a := r.add("app", slices.Concat(test.options, []func(*app){autoRemoved})...)
				test.use(r, a)
				time.Sleep(time.Hour)
				a.is(Napping, provider.Paused)
				r.failsWith(a.Wake(r.Context()), nil)
				time.Sleep(time.Hour)
				equal(r, "stops", a.count(fake.Stop), 0)
				equal(r, "warnings", r.failureMessages("app"), "paused in place of stopped")
			})
		})
	}
}

func TestKillAtTheEndOfTheStopTimeoutIsReported(t *testing.T) {
	const grace = 5 * time.Minute
	for name, test := range map[string]struct {
		stopTakes time.Duration
		exitCode  int
		method    config.StopMethod
		want      string
	}{
		"in time":            {grace - time.Second, 0, config.Stop, ""},
		"at the last moment": {grace, 0, config.Stop, ""},
		"killed":             {grace, 137, config.Stop, "killed"},
		"killed by choice":   {grace, 137, config.Kill, ""},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				a := r.add("app", by(test.method), takes(fake.Stop, test.stopTakes), func(a *app) { a.spec.Sleep.StopTimeout = grace })
				a.visit()
				r.engine.Change("app", provider.StateChanged, func(c *provider.Container) { c.ExitCode = test.exitCode })
				r.failsWith(a.Sleep(r.Context()), nil)
				a.isAsleep()
				equal(r, "warnings", r.failureMessages("app"), test.want)
			})
		})
	}
}

func TestWakeOutlastsTheLongStopOfAServiceInItsWay(t *testing.T) {
	const stopTakes, boot = 10 * time.Minute, 2 * time.Minute // either side of the wake timeout
	slowToStop := func(a *app) {
		takes(fake.Stop, stopTakes)(a)
		a.spec.Sleep.StopTimeout = time.Hour
	}
	t.Run("a dependency's dependency", func(t *testing.T) {
		scenario(t, func(r *rig) {
			database := r.add("database", slowToStop)
			web := r.add("web", boots(boot), needs(r.add("api", unlabelled, needs(database, config.Started)), config.Started))
			database.visit()
			time.Sleep(idle)
			database.is(Stopping, provider.Running)
			r.within(web.visit(), stopTakes+boot)
		})
	})
	t.Run("a member of its awake group", func(t *testing.T) {
		scenario(t, func(r *rig) {
			r.add("first", inAwakeGroup, slowToStop).visit()
			r.within(r.add("second", inAwakeGroup, boots(boot)).visit(), evictionIdleTimeout+stopTakes+boot)
		})
	})
	t.Run("and then has only its own time", func(t *testing.T) {
		scenario(t, func(r *rig) {
			r.add("first", inAwakeGroup, slowToStop).visit()
			second := r.add("second", inAwakeGroup, boots(never))
			took, err := second.try()
			r.failsWith(err, ErrTimeout)
			timeout := second.spec.Sleep.WakeTimeout
			r.within(took+timeout/stopPolls, stopTakes+timeout)
		})
	})
}
