package watcher

import (
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
)

func TestMemoryIsReadBeforeTheStopOrNotAtAll(t *testing.T) {
	for sampled, want := range map[bool]int64{true: appMemory, false: 0} {
		scenario(t, func(r *rig) {
			a := r.add("a", takes(fake.Stop, time.Minute), func(a *app) {
				a.cpu = func() (time.Duration, error) {
					time.Sleep(time.Second)
					return 0, nil
				}
			})
			a.visit()
			if sampled {
				a.Weigh(r.Context())
			}
			r.failsWith(a.Sleep(r.Context()), nil)
			equal(r, "freed", a.Status().Freed, want)
		})
	}
}

// slowUsage is how long a busy engine takes to report a container's usage.
const slowUsage = 10 * time.Second

func reportsUsageAfter(d time.Duration) func(*app) {
	return func(a *app) {
		a.usageTakes = d
		a.cpu = func() (time.Duration, error) { return 0, nil }
	}
}

func TestSleepOnRequestGetsTheMemoryFromASlowEngine(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", reportsUsageAfter(slowUsage))
		a.visit()
		a.Weigh(r.Context())
		r.failsWith(a.Sleep(r.Context()), nil)
		equal(r, "freed", a.Status().Freed, appMemory)
	})
}

func TestIdleSleepGetsTheMemoryFromASlowEngine(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", reportsUsageAfter(slowUsage))
		a.visit()
		time.Sleep(idle - memorySampleLead + slowUsage)
		a.isAsleep()
		equal(r, "freed", a.Status().Freed, appMemory)
	})
}

func TestPauseDoesNotWaitForAMemorySample(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", pausesThenStops, reportsUsageAfter(slowUsage))
		a.visit()
		time.Sleep(idle)
		a.isPaused()
		time.Sleep(stopAfter)
		equal(r, "freed", a.Status().Freed, appMemory)
	})
}

func TestSleepGoesAheadIfTheEngineNeverReportsTheMemory(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", reportsUsageAfter(never))
		a.visit()
		a.sleepsAfter(idle - memorySampleLead + engineTimeout)

		a.visit()
		began := time.Now()
		a.Weigh(r.Context())
		r.failsWith(a.Sleep(r.Context()), nil)
		equal(r, "the operator's wait", time.Since(began), engineTimeout)
		equal(r, "freed", a.Status().Freed, 0)
	})
}

func TestNoClientWaitsForAMemorySample(t *testing.T) {
	t.Run("before a sleep on request", func(t *testing.T) {
		scenario(t, func(r *rig) {
			a := r.add("a", reportsUsageAfter(slowUsage))
			a.visit()
			go a.Weigh(r.Context())
			time.Sleep(slowUsage / 2)
			equal(r, "wait", a.visit(), 0)
		})
	})
	t.Run("before an idle sleep", func(t *testing.T) {
		scenario(t, func(r *rig) {
			a := r.add("a", reportsUsageAfter(slowUsage))
			a.visit()
			time.Sleep(idle + time.Second)
			equal(r, "wait", a.visit(), 0)
			time.Sleep(idle / 2)
			a.isAwake()
			equal(r, "stops", a.count(fake.Stop), 0)
		})
	})
	t.Run("of another member of its awake group", func(t *testing.T) {
		scenario(t, func(r *rig) {
			r.add("first", inAwakeGroup, reportsUsageAfter(slowUsage)).visit()
			r.within(r.add("second", inAwakeGroup).visit(), evictionIdleTimeout)
		})
	})
	t.Run("that a sleep in its awake group is already waiting for", func(t *testing.T) {
		scenario(t, func(r *rig) {
			r.add("first", inAwakeGroup, reportsUsageAfter(slowUsage)).visit()
			time.Sleep(idle + time.Second)
			r.within(r.add("second", inAwakeGroup).visit(), 0)
		})
	})
}

func TestDependencyDoesNotWaitForItsDependentsMemorySample(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", unlabelled)
		r.add("app", needs(db, config.Started), reportsUsageAfter(slowUsage)).visit()
		db.sleepsAfter(idle)
	})
}

func TestPauseOnRequestDoesNotWaitForAMemorySample(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", pausesThenStops, reportsUsageAfter(slowUsage))
		a.visit()
		began := time.Now()
		a.Weigh(r.Context())
		r.failsWith(a.Sleep(r.Context()), nil)
		equal(r, "the operator's wait", time.Since(began), 0)
		time.Sleep(stopAfter)
		a.isAsleep()
		equal(r, "freed", a.Status().Freed, appMemory)
	})
}

func TestCloseDoesNotWaitForAMemorySample(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", reportsUsageAfter(never))
		a.visit()
		began := time.Now()
		time.AfterFunc(time.Second, r.watcher.Close)
		a.Weigh(r.Context())
		r.watcher.Close()
		equal(r, "wait", time.Since(began), time.Second)
	})
}
