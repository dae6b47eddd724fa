// Package catalog turns the containers of the engines into services of the
// watcher and routes of the proxy, and keeps them so as containers come and go.
package catalog

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/internal/filewatch"
	"dormouse/proxy"
	"dormouse/watcher"
)

// listenRetry is how often a route whose port is taken tries again.
const listenRetry = 2 * time.Second

// Catalog knows every service.
type Catalog struct {
	watcher *watcher.Watcher
	proxy   *proxy.Proxy
	files   watchFunc
	log     *slog.Logger

	cancel  context.CancelFunc
	working sync.WaitGroup

	mu       sync.Mutex
	sources  []*source
	static   []*config.Route
	plan     *plan
	bookable atomic.Pointer[[]Service]
	faults   config.Faults
	retry    *time.Timer
	closed   bool
}

// source is an engine, with what we know of it.
type source struct {
	Engine
	rank    int
	entries map[string]*entry // nil until it has been listed once
	err     error             // why it is away
}

// Start follows the engines, of which earlier ones win a dispute over a name,
// host or port, and all lose to a static route. It returns once each has been
// listed or has failed, or when ctx ends; the following goes on until Close.
func Start(ctx context.Context, engines []Engine, static []config.Route, w *watcher.Watcher, p *proxy.Proxy, files *filewatch.Watcher, log *slog.Logger) *Catalog {
	return startWith(ctx, engines, static, w, p, watchWith(files), log)
}

func startWith(ctx context.Context, engines []Engine, static []config.Route, w *watcher.Watcher, p *proxy.Proxy, files watchFunc, log *slog.Logger) *Catalog {
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	c := &Catalog{watcher: w, proxy: p, files: files, log: log, cancel: cancel, static: renew(nil, static), plan: &plan{}}
	for rank, engine := range engines {
		c.sources = append(c.sources, &source{Engine: engine, rank: rank, err: errConnecting})
	}
	c.locked(c.apply)
	c.followRoles()

	tried := make(chan struct{}, len(engines))
	for _, src := range c.sources {
		c.working.Go(func() { c.follow(life, src, sync.OnceFunc(func() { tried <- struct{}{} })) })
	}
	for range engines {
		select {
		case <-tried:
		case <-ctx.Done():
		}
	}
	return c
}

// Configure has the engines, which are those of [Start], describe their
// containers anew, and replaces the static routes. The routes change in one step.
func (c *Catalog) Configure(engines []Engine, static []config.Route) {
	c.mu.Lock()
	defer c.mu.Unlock()
	applied := make(chan struct{})
	defer close(applied)
	for i, src := range c.sources {
		src.Describe = engines[i].Describe
		if engines[i].Redeclare != nil {
			src.redeclareLocked(engines[i], applied)
		}
		for _, e := range src.entries {
			e.describe(e.container)
		}
	}
	c.static = renew(c.static, static)
	c.apply()
}

// Close stops following the engines. Services and routes stay as they are.
func (c *Catalog) Close() {
	c.cancel()
	c.working.Wait()
	c.locked(func() {
		c.closed = true
		if c.retry != nil {
			c.retry.Stop()
		}
	})
}

func (c *Catalog) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

// apply plans afresh, and brings the watcher and the proxy in line.
func (c *Catalog) apply() {
	var entries []*entry
	complete := true
	for _, src := range c.sources {
		entries = slices.AppendSeq(entries, maps.Values(src.entries))
		complete = complete && src.entries != nil
	}
	before := c.plan
	c.plan = makePlan(entries, c.static, complete)

	var routes []proxy.Route
	for _, route := range c.plan.static {
		routes = append(routes, proxy.Route{Route: route, App: c.plan.apps[route], ServiceName: route.Alias})
	}
	kept := map[*entry]bool{}
	for _, s := range c.plan.services {
		kept[s.entry] = true
		spec := c.watch(s)
		for _, route := range s.routes {
			routes = append(routes, proxy.Route{Route: route, App: c.plan.apps[route], Service: s.watched, ServiceName: spec.Name, Sleep: spec.Sleep, Owner: s.engine.owner()})
		}
	}
	unbound := c.proxy.SetRoutes(routes, complete)
	for _, s := range c.plan.services {
		deaf := len(s.routes) > 0 && !slices.ContainsFunc(s.routes, func(r *config.Route) bool { return unbound[r] == nil })
		if deaf != s.deaf {
			s.deaf = deaf
			c.watch(s)
		}
	}
	var bookable []Service
	for _, s := range c.plan.services {
		if s.service.Sablier.Enabled {
			bookable = append(bookable, s.view())
		}
	}
	c.bookable.Store(&bookable)
	// Only now, so that their waiters find the new routes in place.
	for _, s := range before.services {
		if !kept[s.entry] {
			s.watched.Remove()
			s.watched = nil
		}
	}
	c.report(slices.Concat(c.plan.faults, listenFaults(routes, unbound)))

	if len(unbound) > 0 && c.retry == nil {
		c.retry = time.AfterFunc(listenRetry, func() {
			c.locked(func() {
				if c.retry = nil; !c.closed {
					c.apply()
				}
			})
		})
	}
}

// watch adds s to the watcher, or updates it there.
func (c *Catalog) watch(s *planned) watcher.Spec {
	spec := watcher.Spec{Name: s.container.Name, Sleep: s.sleep(), Network: s.service.Network, Routes: s.routes, Obstacle: cmp.Or(s.obstacle, s.container.Obstacle)}
	s.engine.restrain(&spec)
	spec.Signal = s.signal(c.files)
	for _, d := range s.dependencies {
		spec.Dependencies = append(spec.Dependencies, watcher.Dependency{Service: d.on.watched, Condition: d.condition})
	}
	if s.watched != nil {
		s.watched.Configure(spec)
		return spec
	}
	s.watched = c.watcher.Add(s.engine.Provider, s.container, spec)
	if s.stale {
		s.watched.Look()
	}
	return spec
}

func listenFaults(routes []proxy.Route, unbound map[*config.Route]error) config.Faults {
	var faults config.Faults
	for _, r := range routes {
		if err := unbound[r.Route]; err != nil {
			fix := "free the port (the container need not publish it), or choose another"
			if r.ListenPort == 0 {
				fix = "set tls and restart, or write its port as LISTEN:TARGET"
			}
			faults = append(faults, config.Fault{
				Severity: config.Error, Service: r.ServiceName, Place: r.Place,
				Problem: err.Error(), Fix: fix, Effect: fmt.Sprintf("route %s waits for it", r.Alias),
			})
		}
	}
	return faults
}

// report logs the faults that are new.
func (c *Catalog) report(faults config.Faults) {
	faults.LogNew(c.log, c.faults)
	c.faults = faults
}
