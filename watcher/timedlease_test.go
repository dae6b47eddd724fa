package watcher

import (
	"context"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

// awake adds hours, in UTC unless a zone is set. The fake clock begins as Saturday, 1 January 2000 does there.
func awake(from, to int) func(*app) {
	return func(a *app) {
		hours := &a.spec.Sleep.Hours
		hours.Spans = append(hours.Spans, config.Span{From: from * 60, To: to * 60})
		if hours.Zone == nil {
			hours.Zone = time.UTC
		}
	}
}

func (a *app) book(length time.Duration) {
	a.rig.Helper()
	a.rig.failsWith(a.Book(a.rig.Context(), config.Healthy, length), nil)
}

// wakesAfter checks that the app is woken after d, and no sooner.
func (a *app) wakesAfter(d time.Duration) {
	a.rig.Helper()
	time.Sleep(d - time.Millisecond)
	a.isAsleep()
	time.Sleep(time.Millisecond)
	a.isAwake()
}

func TestTimedLeaseRunsFromReadinessAndIsNeverShortened(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", boots(10*time.Second))
		a.book(time.Hour)
		r.within(time.Since(r.began), 10*time.Second)
		a.book(time.Second)
		a.sleepsAfter(time.Hour)
	})
}

func TestTimedLeaseStandsInForTheIdleTimeoutOnlyWithoutRoutes(t *testing.T) {
	scenario(t, func(r *rig) {
		unrouted, routed := r.add(routeless, exposing), r.add("routed")
		unrouted.book(time.Second)
		unrouted.sleepsAfter(time.Second)
		routed.book(time.Second)
		routed.sleepsAfter(idle)
	})
}

func TestTimedLeaseStandsIfTheCallerLeaves(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", takes(fake.Stop, time.Second))
		a.visit()
		time.Sleep(idle + time.Second/2) // it is stopping
		ctx, cancel := context.WithCancel(r.Context())
		cancel()
		r.failsWith(a.Book(ctx, config.Healthy, time.Hour), context.Canceled)
		time.Sleep(time.Hour - time.Second)
		a.isAwake()
		time.Sleep(2 * time.Second)
		a.isAsleep()
	})
}

func TestOperatorEndsATimedLease(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		a.book(time.Hour)
		r.failsWith(a.Sleep(r.Context()), nil)
		a.visit()
		a.sleepsAfter(idle)
	})
}

func TestAwakeHoursWakeItEachDayAndKeepItSo(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", awake(9, 18))
		a.wakesAfter(9 * time.Hour)
		equal(r, "woken by", a.Status().WokenBy, "its awake hours")
		a.sleepsAfter(9 * time.Hour)
		a.wakesAfter(15 * time.Hour)
		time.Sleep(9*time.Hour - time.Second)
		a.visit()
		a.sleepsAfter(idle)
	})
}

func TestOvernightHoursFollowTheirZoneThroughDaylightSaving(t *testing.T) {
	zone, err := time.LoadLocation("America/New_York")
	if err != nil {
		t.Fatal(err)
	}
	scenario(t, func(r *rig) {
		time.Sleep(time.Until(time.Date(2000, time.April, 1, 12, 0, 0, 0, zone))) // the clocks go forward that night
		a := r.add("a", func(a *app) { a.spec.Sleep.Hours.Zone = zone }, awake(22, 24+6))
		a.wakesAfter(10 * time.Hour)
		a.sleepsAfter(7 * time.Hour)
		a.wakesAfter(16 * time.Hour)
		a.sleepsAfter(8 * time.Hour)
	})
}

func TestHoursThatOverlapOrTouchAreOneStretch(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", awake(9, 12), awake(11, 15), awake(15, 16))
		a.wakesAfter(9 * time.Hour)
		a.sleepsAfter(7 * time.Hour)
		equal(r, "starts", a.count(fake.Start), 1)
	})
}

func TestOperatorMayPutItToSleepDuringItsHours(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", awake(1, 18))
		lease := a.take()
		time.Sleep(2 * time.Hour)
		lease.Return()
		r.failsWith(a.Sleep(r.Context()), nil)
		time.Sleep(time.Hour)
		a.isAsleep()
		a.visit()
		a.sleepsAfter(15 * time.Hour)
	})
}

func TestChangedHoursApplyAtOnce(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		plain := a.spec
		awake(0, 18)(a)
		a.Configure(a.spec)
		time.Sleep(time.Hour)
		a.isAwake()
		a.Configure(plain)
		a.isAsleep()
	})
}

func TestWaitForTheEnginesHealthEndsWithItsResultOrTheWakeTimeout(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", healthy(time.Second))
		r.failsWith(a.Book(r.Context(), config.Healthy, idle), nil)
		began := time.Now()
		_, err := a.AwaitEngineHealth(r.Context(), idle)
		r.failsWith(err, ErrTimeout)
		equal(r, "wait", time.Since(began), a.spec.Sleep.WakeTimeout)

		want := time.Now().Add(5 * time.Second)
		time.AfterFunc(time.Until(want), func() {
			r.engine.Change("a", provider.StateChanged, func(c *provider.Container) { c.Healthy = true })
		})
		since, err := a.AwaitEngineHealth(r.Context(), idle)
		r.failsWith(err, nil)
		equal(r, "healthy since", since, want)
	})
}
