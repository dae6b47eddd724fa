package catalog

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"dormouse/config"
	"dormouse/internal/engine"
	"dormouse/provider"
)

// container returns a stopped container that exposes port 80, with labels as NAME=VALUE.
// It has no address, so no probe can reach a real socket.
func container(name string, labels ...string) provider.Container {
	c := provider.Container{
		ID: name, Name: name, State: provider.Stopped, Labels: map[string]string{}, Exposed: []config.Port{{Number: 80}},
		Networks: []provider.Network{{Names: []string{"stack_back", "back"}}},
	}
	for _, label := range labels {
		name, value, _ := strings.Cut(label, "=")
		c.Labels[name] = value
	}
	return c
}

// composed is the first container of a Compose service.
func composed(project, service string, labels ...string) provider.Container {
	const prefix = "com.docker.compose."
	return container(project+"-"+service, append([]string{prefix + "project=" + project, prefix + "service=" + service, prefix + "container-number=1"}, labels...)...)
}

// replacement returns what Compose creates to replace c.
func replacement(c provider.Container) provider.Container {
	c.ID, c.Name, c.Created, c.State = "new", "new_"+c.Name, c.Created.Add(time.Hour), provider.Stopped
	return c
}

func withState(state provider.State, c provider.Container) provider.Container {
	c.State = state
	return c
}

func defaults() *config.Server { return new(config.DefaultServer()) }

// opened gives an engine of the table a fake provider.
func opened(e *engine.Engine, p provider.Provider) *engine.Engine {
	e.Provider = p
	return e
}

func docker(p provider.Provider) *engine.Engine { return opened(engine.Docker(), p) }

// describe writes each service as "name[aliases]>dependencies", with its idle timeout if it has one.
func describe(v View) string {
	var all []string
	for _, s := range v.Services {
		var aliases []string
		for _, r := range s.Routes {
			aliases = append(aliases, r.Alias)
		}
		text := fmt.Sprint(s.Name, aliases)
		if len(s.DependsOn) > 0 {
			text += ">" + strings.Join(s.DependsOn, ",")
		}
		if s.Sleep.IdleTimeout > 0 {
			text += s.Sleep.IdleTimeout.String()
		}
		all = append(all, text)
	}
	return strings.Join(all, " ")
}

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

func mentions(t *testing.T, faults config.Faults, want string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(faults), want) || want == "" && len(faults) > 0 {
		t.Errorf("faults %v, want %q", faults, want)
	}
}

func TestPlanIsTheSameInAnyOrder(t *testing.T) {
	type containerList = []provider.Container
	const idle, needs, composeNeeds = "proxy.idle_timeout=9s", "proxy.depends_on=", "com.docker.compose.depends_on="
	const managed = provider.ManagedLabel + "=true"
	stream := func(name string, more ...string) provider.Container {
		return container(name, append(more, "proxy.#1.port=9000:80")...)
	}
	app := composed("p", "app", "proxy.aliases=app")
	for name, tc := range map[string]struct {
		containers  containerList
		want, fault string
	}{
		"unlabelled": {containerList{container("a"), container("b", idle)}, "b[b]9s", ""},
		"one-off":    {containerList{app, withState(provider.Running, replacement(composed("p", "app", "proxy.aliases=app", "com.docker.compose.oneoff=True")))}, "p-app[app]", ""},
		"a pool's":   {containerList{container("a", idle, managed)}, "", ""},
		"a pool's, from an image that Compose built": {
			containerList{composed("p", "app", needs+"db"), composed("p", "db"), container("pooled", managed, "com.docker.compose.project=p", "com.docker.compose.service=db")},
			"p-app[p-app]>p-db p-db[]", "",
		},

		"one host": {
			containerList{container("a", "proxy.aliases=x", idle), container("b", "proxy.aliases=x,y", idle), container("c", "proxy.aliases=X", idle)},
			"a[x]9s b[y]9s c[]", `c: label proxy.aliases: the host "x" is claimed by a too`,
		},
		"one port":             {containerList{stream("a", "proxy.#1.bind=127.0.0.1"), stream("b")}, "a[a] b[]", "port 9000 is claimed by a too"},
		"one port, two binds":  {containerList{stream("a", "proxy.#1.bind=127.0.0.1"), stream("b", "proxy.#1.bind=::1")}, "a[a] b[b]", ""},
		"one port, TCP or UDP": {containerList{stream("a"), stream("b", "proxy.#1.scheme=udp")}, "a[a] b[b]", ""},
		"no route left":        {containerList{container("a", idle, "proxy.a.port=x")}, "a[]", "is not a port"},
		"network":              {containerList{container("a", idle, "proxy.network=back")}, "a[a]9s", ""},
		"wrong network":        {containerList{container("a", idle, "proxy.network=backk")}, "a[]", `did you mean "back"?`},

		"recreated, both down": {containerList{app, replacement(app)}, "new_p-app[app]", ""},
		"recreated, one up":    {containerList{withState(provider.Paused, app), replacement(app)}, "p-app[app]", ""},

		"own project first": {
			containerList{composed("p", "app", needs+"db"), composed("p", "db"), composed("q", "db"), container("db")}, "p-app[p-app]>p-db p-db[]", "",
		},
		"Compose's label, in depth": {
			containerList{composed("p", "app", idle, composeNeeds+"db:service_healthy:false"), composed("p", "db", composeNeeds+"init:service_started:false"), composed("p", "init")},
			"p-app[p-app]>p-db9s p-db[]>p-init p-init[]", "",
		},
		"left out by a profile": {containerList{composed("p", "app", idle, composeNeeds+"db:service_started:false"), container("db")}, "p-app[p-app]9s", ""},
		"every replica": {
			containerList{composed("p", "app", needs+"db"), composed("p", "db"), replacement(composed("p", "db", "com.docker.compose.container-number=2"))},
			"new_p-db[] p-app[p-app]>new_p-db,p-db p-db[]", "",
		},
		"by name or alias":   {containerList{container("a", needs+"DB,auth"), container("db"), container("b", "proxy.aliases=auth")}, "a[a]>db,b b[auth] db[]", ""},
		"missing":            {containerList{container("a", needs+"reddis"), container("redis")}, "a[a]", `"reddis", which does not exist; did you mean "redis"?`},
		"misspelt condition": {containerList{container("a", needs+"db:service_helthy"), container("db")}, "a[a] db[]", `did you mean "service_healthy"?`},
		"itself":             {containerList{container("a", needs+"a")}, "a[a]", "cycle: a -> a"},
		"cycle": {
			containerList{container("a", needs+"b"), container("b", needs+"c"), container("c", needs+"d"), container("d", needs+"b")}, "a[a]>b b[b] c[c] d[d]", "cycle: b -> c -> d -> b",
		},
		"diamond": {containerList{container("a", needs+"b,c"), container("b", needs+"d"), container("c", needs+"d"), container("d")}, "a[a]>b,c b[b]>d c[c]>d d[]", ""},
	} {
		t.Run(name, func(t *testing.T) {
			first := Preview(defaults(), []*engine.Engine{docker(nil)}, []containerList{tc.containers})
			same(t, describe(first), tc.want)
			mentions(t, first.Faults, tc.fault)
			random, order := rand.New(rand.NewPCG(1, 2)), slices.Clone(tc.containers)
			for range 20 {
				random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
				v := Preview(defaults(), []*engine.Engine{docker(nil)}, []containerList{order})
				same(t, describe(v), tc.want)
				same(t, v.Faults, first.Faults)
			}
		})
	}
}

func TestEarlierEngineWinsAConflict(t *testing.T) {
	settings := defaults()
	settings.Processes = []config.Process{{Service: config.Service{Name: "z", Routes: []config.Route{{Alias: "x", Scheme: config.HTTP}}}}}
	v := Preview(settings, []*engine.Engine{engine.Process(), docker(nil)}, [][]provider.Container{
		{container("z"), container("undeclared")}, {container("a", "proxy.aliases=x"), container("z", "proxy.aliases=y")},
	})
	same(t, describe(v), "a[] z[x]")
	mentions(t, v.Faults, "a process service has the same name")
}

func TestServiceIsFoundByAnyNameThatMatchesItAlone(t *testing.T) {
	v := Preview(defaults(), []*engine.Engine{docker(nil)}, [][]provider.Container{{
		container("a", "proxy.aliases=wiki,p-web"), composed("p", "web", "proxy.aliases=p"), composed("q", "web", "proxy.aliases=q"), composed("q", "job", "proxy.exclude=1"),
	}})
	for name, want := range map[string]string{"a": "a", "Wiki": "a", "p-web": "p-web", "job": "q-job", "web": "", "other": "", "": ""} {
		if s, ok := v.Find(name); ok != (want != "") || ok && s.Name != want {
			t.Errorf("%q finds %q, %v; want %q", name, s.Name, ok, want)
		}
	}
}
