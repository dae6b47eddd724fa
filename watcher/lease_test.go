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
	"dormouse/watcher/internal/probe"
)

func exposing(a *app) { a.spec.Routes, a.exposed = nil, []config.Port{{Number: 80}} }

func TestHoldWaitsUntilReadyAndKeepsAwake(t *testing.T) {
	const start = 170 * time.Second // of a wake's 180
	for name, c := range map[string]struct {
		options []func(*app)
		want    time.Duration
	}{
		"a route":                 {[]func(*app){boots(time.Minute)}, time.Minute},
		"a health check":          {[]func(*app){exposing, healthy(time.Minute)}, time.Minute},
		"an exposed port":         {[]func(*app){exposing, boots(time.Second)}, time.Second},
		"one that never opens":    {[]func(*app){exposing, boots(never)}, maxAcceptAfter},
		"that after a slow start": {[]func(*app){exposing, boots(never), takes(fake.Start, start)}, start + 5*time.Second},
		"a port it was offered":   {[]func(*app){exposing, boots(never), func(a *app) { a.assigned = &provider.Address{Port: 80} }}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				a := r.add(routeless, c.options...)
				lease, err := a.Hold(r.Context())
				if err != nil {
					r.Fatal(err)
				}
				r.within(time.Since(r.began), c.want)
				time.Sleep(time.Hour)
				a.isAwake()
				lease.Return()
				a.sleepsAfter(idle)
			})
		})
	}
}

func TestHoldFailsAsALeaseDoes(t *testing.T) {
	scenario(t, func(r *rig) {
		_, err := r.add("silent", boots(never)).Hold(r.Context())
		r.failsWith(err, ErrTimeout)

		a := r.add("a", exits(time.Millisecond, 1))
		for range 10 {
			_, err = a.Hold(r.Context())
		}
		equal(r, "Hold backs off", errors.As(err, new(*BackoffError)), true)
		equal(r, "Wake backs off", errors.As(a.Wake(r.Context()), new(*BackoffError)), false)
	})
}

func TestLeasePassedOnReportsItsReturnOnceItIsBack(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		own, out := a.take(), -1
		passed := own.Under(r.Context(), func() { out = a.Status().Leases })
		equal(r, "tenure", passed.Tenure, r.Context())
		equal(r, "target", passed.Target, own.Target)
		equal(r, "the next lease's tenure", a.take().Tenure, nil)
		passed.Return()
		equal(r, "leases out", out, 1)
	})
}

func TestCrashesCountOnlyWhatTheAppDid(t *testing.T) {
	for name, c := range map[string]struct {
		befall func(*rig, *app)
		want   int
	}{
		"idle":   {func(*rig, *app) { time.Sleep(2 * idle) }, 0},
		"paused": {func(r *rig, _ *app) { r.engine.SetState("a", provider.Paused) }, 0},
		"exit":   {func(r *rig, _ *app) { r.engine.Exit("a", 0) }, 1},
		"restart": {func(r *rig, _ *app) {
			r.engine.Change("a", provider.StateChanged, func(c *provider.Container) { c.Started = c.Started.Add(1) })
		}, 1},
		"failed wake": {func(r *rig, a *app) {
			r.failsWith(a.Sleep(r.Context()), nil)
			time.AfterFunc(time.Millisecond, func() { r.engine.Exit("a", 1) })
			_, _ = a.try()
		}, 1},
		"engine unavailable": {func(r *rig, a *app) {
			r.failsWith(a.Sleep(r.Context()), nil)
			r.engine.SetUnavailable(true)
			r.failsWith(a.Wake(r.Context()), ErrUnavailable)
		}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				a := r.add("a", boots(time.Second))
				a.visit()
				c.befall(r, a)
				synctest.Wait()
				equal(r, "crashes", a.Status().Crashes, c.want)
			})
		})
	}
}

func TestBriefStatusAgreesWithStatusAndAllocatesNothing(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app")
		a.visit()
		r.engine.Exit("app", 1)
		a.isAsleep()
		time.Sleep(time.Second)
		a.take()
		state, since, crashes := a.BriefStatus()
		equal(r, "state", state, Ready)
		equal(r, "since", since, a.Status().Since)
		equal(r, "crashes", crashes, 1)
		equal(r, "allocations", testing.AllocsPerRun(100, func() { a.BriefStatus() }), 0)
	})
}

func BenchmarkLeaseOnAReadyService(b *testing.B) {
	var engine fake.Engine
	w := New(func(Event) {})
	defer w.Close()
	w.tryProbe = func(*probe.Probe, context.Context) error { return nil }
	route := &config.Route{Alias: "app", Scheme: config.HTTP, Port: 80}
	spec := Spec{Name: "app", Sleep: config.DefaultSleep(), Routes: []*config.Route{route}}
	spec.Sleep.IdleTimeout = never
	s := w.Add(&engine, engine.Create(provider.Container{Name: "app"}, fake.App{}), spec)
	ctx := For(b.Context(), "a visitor")
	b.ReportAllocs()
	for b.Loop() {
		lease, err := s.Lease(ctx, route)
		if err != nil {
			b.Fatal(err)
		}
		lease.Return()
	}
}
