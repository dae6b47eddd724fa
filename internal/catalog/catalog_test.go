package catalog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/engine"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/proxy"
	"dormouse/watcher"
)

// A container without routes or ports is ready as soon as it runs.
const routeless = "proxy.exclude=true"

type fixture struct {
	*Catalog
	mu  sync.Mutex
	log strings.Builder
	// written has the time of each file's last write.
	written sync.Map
}

func start(t *testing.T, engines ...*engine.Engine) *fixture {
	t.Helper()
	return startWith(t, defaults(), func(provider.Event) {}, engines...)
}

func startWith(t *testing.T, settings *config.Server, onEvent func(provider.Event), engines ...*engine.Engine) *fixture {
	t.Helper()
	r := new(fixture)
	log := slog.New(slog.NewTextHandler(r, nil))
	w, p := watcher.New(func(watcher.Event) {}), proxy.New(proxy.Options{Log: log})
	r.Catalog = Start(t.Context(), settings, engines, Options{Watcher: w, Proxy: p, WatchDir: r.watchDir, OnEvent: onEvent, Log: log})
	t.Cleanup(func() {
		r.Close()
		w.Close()
		testenv.Check(t, p.Shutdown(context.Background()))
	})
	return r
}

func (r *fixture) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

func (r *fixture) logged(text string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Count(r.log.String(), text)
}

func portless(c provider.Container) provider.Container {
	c.Exposed = nil
	return c
}

// after advances the fake clock by d, and returns the view once every goroutine is blocked.
func (r *fixture) after(d time.Duration) View {
	time.Sleep(d)
	synctest.Wait()
	return r.View()
}

func engineWith(containers ...provider.Container) *fake.Engine {
	e := new(fake.Engine)
	for _, c := range containers {
		e.Create(c, fake.App{})
	}
	return e
}

func rename(e *fake.Engine, id, name string) {
	e.Change(id, provider.ListChanged, func(c *provider.Container) { c.Name = name })
}

func TestContainersComeChangeAndGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := engineWith(container("a", "proxy.#1.port=80"))
		r := start(t, docker(e))
		same(t, describe(r.View()), "a[a]")
		watched := r.View().Services[0].Watched

		e.Create(container("b", "proxy.aliases=a"), fake.App{})
		same(t, describe(r.after(0)), "a[a] b[]")

		rename(e, "a", "c")
		v := r.after(0)
		same(t, describe(v), "b[a] c[c]")
		same(t, v.Services[1].Watched == watched, true)
		same(t, watched.Status().Name, "c")
		mentions(t, v.Faults, "")

		e.Remove("a")
		same(t, describe(r.after(0)), "b[a]")
		same(t, errors.Is(watched.Wake(t.Context()), watcher.ErrGone), true)
	})
}

func TestRecreatedContainerTakesOverWhenTheOldOneIsDown(t *testing.T) {
	// The old container has woken or slept since it was listed.
	for listed, now := range map[provider.State]provider.State{provider.Stopped: provider.Running, provider.Running: provider.Stopped} {
		t.Run(string(now), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				old := withState(listed, portless(composed("p", "app", routeless)))
				e := engineWith(old)
				r := start(t, docker(e))
				e.SetState(old.ID, now)
				r.after(0)

				e.Create(replacement(old), fake.App{})
				want := map[provider.State]string{provider.Running: "p-app[]", provider.Stopped: "new_p-app[]"}
				same(t, describe(r.after(0)), want[now])

				e.SetState(old.ID, provider.Stopped)
				same(t, describe(r.after(0)), "new_p-app[]")

				e.Remove(old.ID)
				rename(e, "new", old.Name)
				testenv.Check(t, r.after(0).Services[0].Watched.Wake(t.Context()))
				same(t, describe(r.View()), "p-app[]")
				same(t, e.Count("new", fake.Start), 1)
			})
		})
	}
}

func TestOnlyWhatCanBeWokenIsPutToSleep(t *testing.T) {
	const idle = "proxy.idle_timeout=1m"
	for name, tc := range map[string]struct {
		labels []string
		want   provider.State
	}{
		"labelled":           {[]string{idle, routeless}, provider.Stopped},
		"unlabelled":         {nil, provider.Running},
		"one-off":            {[]string{idle, routeless, "com.docker.compose.oneoff=True"}, provider.Running},
		"bad label":          {[]string{idle, "proxy.stop_method=nap"}, provider.Running},
		"route disabled":     {[]string{idle, "proxy.a.middlewares.oidc="}, provider.Running},
		"wrong network":      {[]string{idle, "proxy.a.port=80", "proxy.network=other"}, provider.Running},
		"missing dependency": {[]string{idle, routeless, "proxy.depends_on=db"}, provider.Running},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				e := engineWith(withState(provider.Running, portless(container("a", tc.labels...))))
				start(t, docker(e)).after(time.Hour)
				same(t, e.Container("a").State, tc.want)
			})
		})
	}
}

func TestConfigurationErrorsAreLoggedOnceAndCleared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := engineWith(container("a", "proxy.depends_on=db"), container("b", "proxy.network=front"))
		r := start(t, docker(e))
		e.Create(container("other"), fake.App{})
		same(t, describe(r.after(0)), "a[a] b[]")
		same(t, r.logged("configuration fault"), 2)

		e.Create(container("db"), fake.App{})
		r.after(0)
		e.Change("b", provider.StateChanged, func(c *provider.Container) { c.Networks = []provider.Network{{Names: []string{"front"}}} })
		same(t, describe(r.after(0)), "a[a]>db b[b] db[]")
		mentions(t, r.View().Faults, "")
	})
}

func TestEngineMayBeUnreachableAtStartAndLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := engineWith(portless(container("a", routeless)), container("b", routeless))
		e.SetUnavailable(true)
		r := start(t, docker(e))
		same(t, errors.Is(r.after(time.Hour).Engines[0].Err, provider.ErrUnavailable), true)
		same(t, r.logged("engine is away"), 1)

		e.SetUnavailable(false)
		same(t, describe(r.after(maxReconnect)), "a[] b[]")
		same(t, r.View().Engines[0].Err, nil)

		e.SetUnavailable(true)
		e.SetState("a", provider.Running)
		e.Remove("b")
		e.Create(container("c", routeless), fake.App{})
		same(t, describe(r.after(time.Hour)), "a[] b[]")
		same(t, r.logged("engine is away"), 2)

		e.SetUnavailable(false)
		v := r.after(maxReconnect)
		same(t, describe(v), "a[] c[]")
		same(t, v.Services[0].Watched.Status().State, watcher.Ready)
	})
}

// flaky is an engine whose event stream is scripted.
type flaky struct {
	*fake.Engine
	watch func(context.Context, func(provider.Event))
	tries atomic.Int64
}

func (f *flaky) Watch(ctx context.Context, report func(provider.Event)) error {
	f.tries.Add(1)
	f.watch(ctx, report)
	return provider.ErrUnavailable
}

func TestReconnectsBackOff(t *testing.T) {
	for name, tc := range map[string]struct {
		watch func(context.Context, func(provider.Event))
		every time.Duration
	}{
		"refused":         {func(context.Context, func(provider.Event)) {}, maxReconnect},
		"dropped at once": {func(_ context.Context, report func(provider.Event)) { report(provider.Event{Kind: provider.Connected}) }, maxReconnect},
		"silent":          {func(ctx context.Context, _ func(provider.Event)) { <-ctx.Done() }, connectTimeout + firstReconnect},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				e := &flaky{Engine: engineWith(), watch: tc.watch}
				r := start(t, docker(e))
				r.after(time.Minute)
				before := e.tries.Load()
				r.after(10 * tc.every)
				same(t, e.tries.Load()-before, 10)
			})
		})
	}
}

func TestDependencyOnAnUnreachableEngineIsNoConfigurationError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		settings := defaults()
		settings.Processes = []config.Process{{Service: config.Service{Name: "a", Sleep: config.DefaultSleep(), DependsOn: []config.Dependency{{Name: "db", Condition: config.Started}}}}}
		e := engineWith(portless(container("db")))
		e.SetUnavailable(true)
		r := startWith(t, settings, func(provider.Event) {}, opened(engine.Process(), engineWith(portless(container("a")))), docker(e))
		same(t, errors.Is(r.View().Services[0].Watched.Wake(t.Context()), provider.ErrUnavailable), true)

		e.SetUnavailable(false)
		testenv.Check(t, r.after(time.Hour).Services[0].Watched.Wake(t.Context()))
		same(t, e.Container("db").State, provider.Running)
		same(t, r.logged("configuration fault"), 0)
	})
}

func TestRouteWaitsForItsPortAndItsServiceStaysAwake(t *testing.T) {
	port := testenv.FreePort(t)
	taken, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port))
	testenv.Check(t, err)
	defer taken.Close()
	r := start(t, docker(engineWith(container("a", "proxy.idle_timeout=9s", "proxy.a.bind=127.0.0.1", fmt.Sprintf("proxy.a.port=%d:80", port)))))
	mentions(t, r.View().Faults, "route a waits for it")
	same(t, describe(r.View()), "a[a]")

	taken.Close()
	testenv.Eventually(t, "the route listens", func() bool { return len(r.View().Faults) == 0 })
	same(t, describe(r.View()), "a[a]9s")
}

func TestOnEventGetsEveryEventOfTheOneStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, events := engineWith(), make(chan provider.Event, 8)
		r := startWith(t, defaults(), func(event provider.Event) { events <- event }, docker(e))
		same(t, (<-events).Kind, provider.Connected)

		e.Create(container("pooled", provider.ManagedLabel+"=true", "proxy.aliases=x"), fake.App{})
		same(t, <-events, provider.Event{Kind: provider.ListChanged, ID: "pooled"})
		e.SetState("pooled", provider.Running)
		same(t, <-events, provider.Event{Kind: provider.StateChanged, ID: "pooled"})
		same(t, describe(r.after(0)), "")
	})
}

func TestSettingSpreadOverLabelsWarnsOnceForEachContainer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, docker(engineWith(
			container("a", "proxy.aliases=x,y", "proxy.x.homepage.icon=i", "proxy.x.homepage.name=n", "proxy.y.homepage.name=n", "proxy.x.spa=true"),
			container("b", "proxy.b.homepage.icon=i"),
		)))
		var places []string
		for _, f := range r.View().Faults {
			places = append(places, f.Service+": "+f.Place)
		}
		same(t, places, []string{"a: label proxy.x.homepage.icon and 2 more", "a: label proxy.x.spa", "b: label proxy.b.homepage.icon"})
		same(t, r.logged("configuration fault"), 3)
	})
}
