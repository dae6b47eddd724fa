package watcher

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

func TestCrowdCausesOneStartAndOverflowIsRefusedAtOnce(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", boots(time.Second), func(a *app) { a.spec.Sleep.MaxHeld = 900 })
		var served, refused atomic.Int32
		var crowd sync.WaitGroup
		for range 1000 {
			crowd.Go(func() {
				if took, err := a.try(); err == nil {
					served.Add(1)
				} else if errors.Is(err, ErrQueueFull) && took == 0 {
					refused.Add(1)
				}
			})
		}
		crowd.Wait()
		equal(r, "served", served.Load(), 900)
		equal(r, "refused", refused.Load(), 100)
		equal(r, "starts", a.count(fake.Start), 1)
	})
}

func TestLeaseComesAsSoonAsTheAppResponds(t *testing.T) {
	for _, boot := range []time.Duration{0, 20 * time.Millisecond, 2 * time.Second, 3 * time.Second, time.Minute} {
		scenario(t, func(r *rig) { r.within(r.add("app", boots(boot)).visit(), boot) })
	}
}

func TestWakeTellsItsStepsAndPredictsTheNext(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", boots(time.Second), needs(r.add("db", unlabelled), config.Started))
		took := a.visit()
		steps := []EventType{EventWakingDependency, EventDependencyReady, EventStarting, EventContainerWoke, EventWaitingReady}
		if got := r.eventTypes("app"); !slices.Equal(got, append(steps, EventReady)) {
			t.Errorf("events = %v", got)
		}
		equal(r, "steps kept", len(a.Progress().Steps), len(steps))
		equal(r, "expected wake", a.Progress().Expected, took)
	})
}

func TestWakeOutlivesTheClientThatBeganIt(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", boots(time.Second))
		ctx, cancel := context.WithTimeout(r.Context(), time.Millisecond)
		defer cancel()
		_, err := a.Lease(ctx, a.route)
		r.failsWith(err, context.DeadlineExceeded)
		time.Sleep(2 * time.Second)
		a.isAwake()
	})
}

func TestExitWhileStartingFailsWaitersAtOnceThenBacksOff(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", exits(50*time.Millisecond, 3))
		took, err := a.try()
		if exit, ok := errors.AsType[*ExitError](err); !ok || exit.Code != 3 {
			t.Fatalf("error = %v; want exit code 3", err)
		}
		equal(r, "wait", took, 50*time.Millisecond)
		a.is(Failed, provider.Stopped)

		for time.Since(r.began) < 2*time.Minute {
			if took, err = a.try(); err == nil || took > maxHeldBackoff+time.Second {
				t.Fatalf("attempt took %s, with error %v", took, err)
			}
			time.Sleep(10 * time.Millisecond)
		}
		// After 0, 1/4, 1/2, 1, 2, 4, 8, 16, 30 and 30 seconds, and at most one more.
		if starts := a.count(fake.Start); starts < 10 || starts > 11 {
			t.Errorf("%d starts in two minutes", starts)
		}
		if _, err = a.try(); !errors.As(err, new(*BackoffError)) || !errors.As(err, new(*ExitError)) {
			t.Errorf("error = %v; want a back-off that names the exit", err)
		}

		a.exitAfter, a.boot = 0, 0
		if err := a.Wake(r.Context()); err != nil {
			t.Errorf("an operator's wake has to skip the back-off: %v", err)
		}
		equal(r, "error in status", a.Status().Err, nil)
	})
}

func TestSilentPortEndsAtTheDeadlineAndStillSleeps(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", boots(never))
		took, err := a.try()
		r.failsWith(err, ErrTimeout)
		equal(r, "wait", took, a.spec.Sleep.WakeTimeout)
		if !strings.Contains(err.Error(), "connection refused") {
			t.Errorf("error does not say why: %v", err)
		}
		if a.probes > 700 { // a millisecond apart, there would be 180,000
			t.Errorf("%d probes did not slow down", a.probes)
		}
		a.is(Failed, provider.Running)
		time.Sleep(idle)
		a.isAsleep()
	})
}

func TestSilentRouteHoldsUpNoOther(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", boots(time.Second))
		failed := make(chan error)
		go func() {
			_, err := a.Lease(r.Context(), &config.Route{Alias: "app", Port: 81})
			failed <- err
		}()
		synctest.Wait()
		r.within(a.visit(), time.Second)
		r.failsWith(<-failed, ErrTimeout)
		equal(r, "error in status", a.Status().Err, nil)
	})
}

func TestHungStartHoldsUpNoOtherService(t *testing.T) {
	scenario(t, func(r *rig) {
		hung := r.add("hung", takes(fake.Start, never))
		failed := make(chan error)
		go func() { _, err := hung.try(); failed <- err }()
		synctest.Wait()
		var others []*app
		for i := range 11 {
			others = append(others, r.add(fmt.Sprint("other", i)))
		}
		for range 2 {
			for _, other := range others {
				equal(r, "wait", other.visit(), 0)
			}
			others[0].sleepsAfter(idle)
			for _, other := range others {
				other.isAsleep()
			}
		}
		equal(r, "state", hung.Status().State, Starting)
		r.failsWith(<-failed, ErrTimeout)
	})
}

func TestReadinessFollowsRouteThenHealthcheck(t *testing.T) {
	scenario(t, func(r *rig) {
		r.within(r.add("by-image", boots(time.Second), healthy(3*time.Second)).visit(), 3*time.Second)

		byRoute := r.add("by-route", boots(time.Second), healthy(never), func(a *app) { a.route.Health.Path = "/up" })
		r.within(byRoute.visit(), time.Second)
		equal(r, "execs", byRoute.count(fake.Exec), 0)
	})
}

func TestForbiddenExecFallsBackToTheEnginesVerdict(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", healthy(time.Second), func(a *app) {
			a.before = func(op fake.Op) error { return map[fake.Op]error{fake.Exec: provider.ErrRefused}[op] }
		})
		time.AfterFunc(5*time.Second, func() {
			r.engine.Change("app", provider.StateChanged, func(c *provider.Container) { c.Healthy = true })
		})
		r.within(a.visit(), 5*time.Second)
	})
}

func TestResumeNeedsNoProbeAndGivesANewTarget(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", boots(time.Second), healthy(time.Second), by(config.Pause))
		first := a.take()
		first.Return()
		time.Sleep(idle)
		a.is(Napping, provider.Paused)
		r.failsWith(first.Context.Err(), context.Canceled)

		probes, execs := a.probes, a.count(fake.Exec)
		equal(r, "wait", a.visit(), 0)
		equal(r, "probes", a.probes, probes)
		equal(r, "execs", a.count(fake.Exec), execs)
	})
}

func TestAddressIsReadAnewAfterEachStart(t *testing.T) {
	scenario(t, func(r *rig) {
		host := "10.0.0.2"
		a := r.add("app", func(a *app) {
			a.before = func(op fake.Op) error {
				if op == fake.Start {
					r.engine.Change("app", provider.StateChanged, func(c *provider.Container) {
						c.Networks = []provider.Network{{Host: host, Reachable: true}}
					})
				}
				return nil
			}
		})
		for _, next := range []string{"10.0.0.2", "10.0.0.3"} {
			host = next
			lease := a.take()
			equal(r, "address", lease.Address, next+":80")
			lease.Return()
			a.sleepsAfter(idle)
		}
	})
}

func TestWakeOutwaitsABriefAbsenceOfTheEngine(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app")
		r.engine.SetUnavailable(true)
		took, err := a.try()
		r.failsWith(err, ErrUnavailable)
		r.within(took, engineRetryTimeout)

		time.AfterFunc(3*time.Second, func() { r.engine.SetUnavailable(false) })
		a.visit()
	})
}

func TestPassiveLeaseWakesNothing(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app")
		_, err := a.LeaseIfAwake(r.Context(), a.route)
		r.failsWith(err, ErrAsleep)
		a.isAsleep()

		a.visit()
		_, err = a.LeaseIfAwake(r.Context(), a.route)
		r.failsWith(err, nil)
	})
}

func TestRemovalFreesWaiters(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", boots(never))
		time.AfterFunc(time.Second, a.Remove)
		took, err := a.try()
		r.failsWith(err, ErrGone)
		equal(r, "wait", took, time.Second)
	})
}

func TestAwakeLeaseCallsNothingAndAllocatesNothing(t *testing.T) {
	for name, options := range map[string][]func(*app){
		"plain":        nil,
		"every policy": {pausesThenStops, inGroup(1), awake(0, 10), computes(func() float64 { return 0 })},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				a := r.add("app", options...)
				a.visit()
				synctest.Wait()
				inspections, ctx := a.count(fake.Inspect), For(r.Context(), "a visitor")
				equal(r, "allocations", testing.AllocsPerRun(100, func() {
					lease, _ := a.Lease(ctx, a.route)
					quiet, _ := a.LeaseQuietly(a.route)
					lease.Return()
					quiet.Return()
				}), 0)
				equal(r, "inspections", a.count(fake.Inspect), inspections)
			})
		})
	}
}

func TestClientGivesUpOnAContainerThatSomebodyKeepsPausing(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", boots(never))
		limit := a.spec.Sleep.WakeTimeout + maxHeldBackoff + time.Second
		for at := 700 * time.Millisecond; at < limit; at += time.Second {
			time.AfterFunc(at, func() { r.engine.SetState("a", provider.Paused) })
		}
		took, err := a.try()
		r.failsWith(err, ErrTimeout)
		equal(r, "wait", took, limit)
	})
}
