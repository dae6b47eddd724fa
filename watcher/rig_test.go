package watcher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/watcher/internal/probe"
)

const (
	idle  = time.Minute
	never = 1000 * time.Hour
	// routeless names the app that gets the probes of an exposed port, which have no alias.
	routeless = "routeless"
)

// rig is a watcher on a fake engine and a fake clock.
type rig struct {
	*testing.T
	engine  fake.Engine
	watcher *Watcher
	began   time.Time

	mu     sync.Mutex
	apps   map[string]*app
	events []Event
}

// app is a container that listens some time after it starts.
type app struct {
	*Service
	rig   *rig
	name  string
	route *config.Route

	boot        time.Duration
	slow        map[fake.Op]time.Duration
	before      func(fake.Op) error
	exitAfter   time.Duration // if set, it exits with exitCode by itself
	exitCode    int
	healthAfter time.Duration // if set, it has a HEALTHCHECK
	state       provider.State
	exposed     []config.Port
	assigned    *provider.Address
	autoRemove  bool
	spec        Spec

	// cpu, if set, gives the CPU time used so far, and makes the engine a meter.
	cpu func() (time.Duration, error)
	// usageTakes is how long the engine takes to report the app's usage.
	usageTakes time.Duration

	probes int // under the rig's lock
}

func scenario(t *testing.T, play func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, apps: map[string]*app{}, began: time.Now()}
		r.watcher = New(func(e Event) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.events = append(r.events, e)
		})
		r.watcher.tryProbe = r.probe
		defer r.watcher.Close()
		go r.follow(t.Context())
		play(r)
	})
}

// follow passes the engine's events on, as the catalog does.
func (r *rig) follow(ctx context.Context) {
	for ctx.Err() == nil {
		_ = r.engine.Watch(ctx, func(e provider.Event) {
			for _, a := range r.all() {
				if e.Kind == provider.Connected || e.ID == a.name {
					a.Look()
				}
			}
		})
		_ = syncx.Sleep(ctx, time.Second)
	}
}

func (r *rig) all() (apps []*app) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range r.apps {
		if a.Service != nil {
			apps = append(apps, a)
		}
	}
	return apps
}

func (r *rig) probe(p *probe.Probe, _ context.Context) error { //nolint:revive // the shape of Probe.Try
	r.mu.Lock()
	a := r.apps[cmp.Or(p.Route.Alias, routeless)]
	a.probes++
	r.mu.Unlock()
	if !a.upFor(a.boot) || p.Route.Port != a.route.Port {
		return errors.New("connection refused")
	}
	return nil
}

// add makes an app that sleeps after a minute, unless the options say otherwise.
func (r *rig) add(name string, options ...func(*app)) *app {
	a := &app{rig: r, name: name, route: &config.Route{Alias: name, Scheme: config.HTTP, Port: 80}}
	a.spec = Spec{Name: name, Sleep: config.DefaultSleep(), Routes: []*config.Route{a.route}}
	a.spec.Sleep.IdleTimeout = idle
	for _, option := range options {
		option(a)
	}
	c := provider.Container{Name: name, State: a.state, Started: time.Now(), Exposed: a.exposed, Assigned: a.assigned, AutoRemove: a.autoRemove}
	if a.healthAfter > 0 {
		c.Healthcheck = &provider.Healthcheck{Command: []string{"check"}, Timeout: time.Second}
	}
	c = r.engine.Create(c, fake.App{Before: a.beforeCall, Boot: a.booted, Exec: a.exec})

	r.mu.Lock()
	r.apps[name] = a
	r.mu.Unlock()
	var runtime provider.Runtime = &r.engine
	if a.cpu != nil {
		runtime = metered{runtime, a}
	}
	service := r.watcher.Add(runtime, c, a.spec)
	r.mu.Lock()
	a.Service = service
	r.mu.Unlock()
	synctest.Wait()
	return a
}

func (a *app) beforeCall(ctx context.Context, op fake.Op) error {
	if a.before != nil {
		if err := a.before(op); err != nil {
			return err
		}
	}
	return syncx.Sleep(ctx, a.slow[op])
}

func (a *app) booted() {
	if a.exitAfter > 0 {
		time.AfterFunc(a.exitAfter, func() { a.rig.engine.Exit(a.name, a.exitCode) })
	}
}

func (a *app) exec([]string) int {
	if a.upFor(a.healthAfter) {
		return 0
	}
	return 1
}

func (a *app) upFor(d time.Duration) bool {
	c := a.rig.engine.Container(a.name)
	return c.State == provider.Running && time.Since(c.Started) >= d-time.Microsecond
}

func boots(d time.Duration) func(*app)   { return func(a *app) { a.boot = d } }
func found(s provider.State) func(*app)  { return func(a *app) { a.state = s } }
func by(m config.StopMethod) func(*app)  { return func(a *app) { a.spec.Sleep.StopMethod = m } }
func healthy(d time.Duration) func(*app) { return func(a *app) { a.healthAfter = d } }
func unlabelled(a *app)                  { a.spec.Routes, a.spec.Sleep.IdleTimeout = nil, 0 }
func exits(d time.Duration, code int) func(*app) {
	return func(a *app) { a.exitAfter, a.exitCode, a.boot = d, code, never }
}

func takes(op fake.Op, d time.Duration) func(*app) {
	return func(a *app) { a.slow = map[fake.Op]time.Duration{op: d} }
}

func needs(other *app, condition config.Condition) func(*app) {
	return func(a *app) { a.spec.Dependencies = append(a.spec.Dependencies, Dependency{other.Service, condition}) }
}

// try takes a lease and returns it, and tells how long that took.
func (a *app) try() (time.Duration, error) {
	began := time.Now()
	lease, err := a.Lease(a.rig.Context(), a.route)
	if err == nil {
		lease.Return()
	}
	return time.Since(began), err
}

func (a *app) visit() time.Duration {
	a.rig.Helper()
	took, err := a.try()
	if err != nil {
		a.rig.Fatal(err)
	}
	return took
}

func (a *app) take() Lease {
	a.rig.Helper()
	lease, err := a.Lease(a.rig.Context(), a.route)
	if err != nil {
		a.rig.Fatal(err)
	}
	return lease
}

func (a *app) count(op fake.Op) int { return a.rig.engine.Count(a.name, op) }

// is checks the service's state, and the container's as the engine has it.
func (a *app) is(state State, container provider.State) {
	a.rig.Helper()
	synctest.Wait()
	got := fmt.Sprint(a.Status().State, " and ", a.rig.engine.Container(a.name).State)
	if want := fmt.Sprint(state, " and ", container); got != want {
		a.rig.Fatalf("after %s, %s is %s; want %s", time.Since(a.rig.began), a.name, got, want)
	}
}

func (a *app) isAwake()  { a.rig.Helper(); a.is(Ready, provider.Running) }
func (a *app) isAsleep() { a.rig.Helper(); a.is(Napping, provider.Stopped) }

// sleepsAfter checks that the app is stopped after d, and no sooner.
func (a *app) sleepsAfter(d time.Duration) {
	a.rig.Helper()
	time.Sleep(d - time.Millisecond)
	a.isAwake()
	time.Sleep(time.Millisecond)
	a.isAsleep()
}

func (r *rig) eventTypes(service string) (types []EventType) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.events {
		if e.Service == service {
			types = append(types, e.Type)
		}
	}
	return types
}

// within checks that something took want, or the little more that probing adds.
func (r *rig) within(got, want time.Duration) {
	r.Helper()
	if got < want-time.Millisecond || got > want+want/probeFraction+2*time.Millisecond {
		r.Errorf("took %s; want %s", got, want)
	}
}

func equal[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Errorf("%s = %v; want %v", what, got, want)
	}
}

func (r *rig) failsWith(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Errorf("error = %v; want %v", err, want)
	}
}
