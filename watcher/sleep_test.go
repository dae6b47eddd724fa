package watcher

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

func TestSleepsOneTimeoutAfterTheLastLease(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app")
		long := a.take()
		for range 6 {
			time.Sleep(idle / 2)
			a.visit()
		}
		time.Sleep(3 * idle)
		a.isAwake()
		long.Return()
		a.sleepsAfter(idle)
		equal(r, "idle timer while asleep", a.idle.timer, nil)

		time.Sleep(time.Hour)
		equal(r, "time asleep", a.Status().TimeAsleep, time.Hour)
	})
}

func TestWithoutIdleTimeoutItNeverSleeps(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", func(a *app) { a.spec.Sleep.IdleTimeout = 0 })
		a.visit()
		time.Sleep(never)
		a.isAwake()
	})
}

func TestLeaseWaitsForStopToFinish(t *testing.T) {
	scenario(t, func(r *rig) {
		// The stop outlasts the wake's own limit, and must not count against it.
		a := r.add("app", takes(fake.Stop, 30*time.Second), func(a *app) { a.spec.Sleep.WakeTimeout = time.Second })
		a.visit()
		time.Sleep(idle + 10*time.Second)
		a.is(Stopping, provider.Running)
		equal(r, "wait", a.visit(), 20*time.Second)
		equal(r, "starts", a.count(fake.Start), 2)
	})
}

func TestStopMethodsAndSignals(t *testing.T) {
	for _, test := range []struct {
		method       config.StopMethod
		signal, sent config.Signal
		state        provider.State
	}{
		{"", "", "", provider.Stopped},
		{config.Stop, "SIGQUIT", "SIGQUIT", provider.Stopped},
		{config.Kill, "", "SIGKILL", provider.Stopped},
		{config.Kill, "SIGINT", "SIGINT", provider.Stopped},
		{config.Pause, "SIGINT", "", provider.Paused},
	} {
		scenario(t, func(r *rig) {
			a := r.add("app", by(test.method), func(a *app) { a.spec.Sleep.StopSignal = test.signal })
			a.visit()
			time.Sleep(idle)
			a.is(Napping, test.state)
			equal(r, "signal", r.engine.LastSignal("app"), test.sent)
		})
	}
}

func TestSleepOnRequestSparesALease(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app")
		lease := a.take()
		r.failsWith(a.Sleep(r.Context()), ErrBusy)
		lease.Return()
		r.failsWith(a.Sleep(r.Context()), nil)
		a.isAsleep()
		r.failsWith(a.Sleep(r.Context()), nil)
	})
}

func TestAwakeServiceIsServedWhileTheEngineIsUnavailable(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", healthy(time.Second))
		a.visit()
		r.engine.SetUnavailable(true)
		time.Sleep(10*idle + time.Second) // through several attempts to stop it
		equal(r, "wait", a.visit(), 0)

		r.engine.SetUnavailable(false)
		a.sleepsAfter(idle)
	})
}

func TestFailedStopIsReportedAndTriedAgain(t *testing.T) {
	scenario(t, func(r *rig) {
		stuck := errors.New("stuck")
		a := r.add("app", func(a *app) {
			a.before = func(op fake.Op) error {
				if op == fake.Stop && a.count(fake.Stop) == 1 {
					return stuck
				}
				return nil
			}
		})
		a.visit()
		r.failsWith(a.Sleep(r.Context()), stuck)
		a.sleepsAfter(idle)
	})
}

func TestClosingChangesNoContainer(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", unlabelled)
		a := r.add("app", needs(db, config.Started))
		a.visit()
		r.watcher.Close()
		time.Sleep(never)
		synctest.Wait()
		equal(r, "stops", a.count(fake.Stop)+db.count(fake.Stop), 0)
	})
}

func TestWakeFollowsAStopEvenIfTheClientHasLeft(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", takes(fake.Stop, 30*time.Second))
		a.visit()
		time.Sleep(idle + time.Second)
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		_, err := a.Lease(ctx, a.route)
		r.failsWith(err, context.DeadlineExceeded)

		_, err = a.LeaseIfAwake(r.Context(), a.route) // as its loading page does
		r.failsWith(err, nil)
		equal(r, "starts", a.count(fake.Start), 2)
	})
}
