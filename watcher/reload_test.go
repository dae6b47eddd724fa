package watcher

import (
	"context"
	"errors"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

func TestServiceGetsTheWholeOfATimeoutThatAReloadBringsForward(t *testing.T) {
	for name, before := range map[string]func(*app){
		"its first":           func(a *app) { a.spec.Sleep.IdleTimeout = 0 },
		"a shorter one":       func(a *app) { a.spec.Sleep.IdleTimeout = never },
		"an obstacle is gone": func(a *app) { a.spec.Obstacle = errors.New("another node serves it") },
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				a := r.add("app", found(provider.Running), before)
				time.Sleep(time.Hour)
				a.spec.Sleep.IdleTimeout, a.spec.Obstacle = idle, nil
				a.Configure(a.spec)
				time.Sleep(idle / 2)
				a.Configure(a.spec) // one that changes nothing must not put the sleep off
				a.sleepsAfter(idle / 2)
			})
		})
	}
}

func TestPausedServiceGetsTheWholeOfItsFirstStopAfter(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", by(config.Pause))
		a.visit()
		time.Sleep(time.Hour)
		a.spec.Sleep.StopAfter = 10 * time.Minute
		a.Configure(a.spec)
		time.Sleep(10*time.Minute - time.Second)
		a.is(Napping, provider.Paused)
		time.Sleep(time.Second)
		a.isAsleep()
	})
}

func TestCPUThresholdFromAReloadHoldsForTheRunUnderWay(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", found(provider.Running), func(a *app) {
			a.spec.Sleep.IdleTimeout = 0
			a.cpu = func() (time.Duration, error) { return time.Since(r.began), nil }
		})
		a.spec.Sleep.IdleTimeout, a.spec.Sleep.IdleCPU = idle, 0.5
		a.Configure(a.spec)
		time.Sleep(10 * idle)
		a.isAwake()
	})
}

func TestLastClientOfARemovedServiceKeepsItsDependencies(t *testing.T) {
	scenario(t, func(r *rig) {
		kept, removed := r.add("kept", unlabelled), r.add("removed", unlabelled)
		web := r.add("web", needs(kept, config.Started), needs(removed, config.Started))
		lease := web.take()
		web.Remove()
		removed.Remove()
		time.AfterFunc(10*time.Second, lease.Return)
		ctx, cancel := context.WithTimeout(r.Context(), 9*time.Second)
		defer cancel()
		r.failsWith(removed.Drain(ctx), context.DeadlineExceeded)
		kept.isAwake()
		r.failsWith(removed.Drain(r.Context()), nil)
		kept.isAsleep()
	})
}

func TestClientsOfARouteFollowItToItsNewPort(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", boots(10*time.Second))
		old := &config.Route{Alias: "app", Scheme: config.HTTP, Port: a.route.Port + 1}
		before := a.spec
		before.Routes = []*config.Route{old}
		a.Configure(before)
		time.AfterFunc(time.Second, func() { a.Configure(a.spec) })
		for _, client := range []string{"that waited through the reload", "that was matched just before it"} {
			lease, err := a.Lease(r.Context(), old)
			if err != nil {
				t.Fatalf("the client %s: %v", client, err)
			}
			equal(r, "the address", lease.Address, "127.0.0.1:80")
			lease.Return()
		}
		time.Sleep(time.Hour)
		equal(r, "warnings", r.failureMessages("app"), "")
	})
}
