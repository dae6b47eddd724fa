package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"dormouse/internal/spelling"

	"github.com/google/go-cmp/cmp"
)

// labelsOf reads NAME=VALUE pairs that are separated by semicolons.
func labelsOf(text string) map[string]string {
	labels := map[string]string{}
	for pair := range strings.SplitSeq(text, ";") {
		name, value, _ := strings.Cut(pair, "=")
		labels[strings.TrimSpace(name)] = value
	}
	return labels
}

// read describes a container called box that exposes port 80.
func read(labels string) (Service, Faults) {
	return FromLabels("box", labelsOf(labels), []Port{{Number: 80}}, DefaultSleep())
}

func readClean(t *testing.T, labels string) Service {
	t.Helper()
	s, faults := read(labels)
	if len(faults) > 0 {
		t.Fatalf("faults: %v", faults)
	}
	return s
}

// describe writes each route as "alias scheme [listen>][host]:port [allowed]".
func describe(routes []Route) string {
	var all []string
	for _, r := range routes {
		s := fmt.Sprintf("%s %s ", r.Alias, r.Scheme)
		if !r.Scheme.IsHTTP() {
			s += r.Listen() + ">"
		}
		s += fmt.Sprintf("%s:%d", r.Host, r.Port)
		if r.Whitelist != nil {
			s += fmt.Sprint(" ", r.Whitelist.Allow)
		}
		all = append(all, s)
	}
	return strings.Join(all, ", ")
}

func same[T any](t *testing.T, got, want T, options ...cmp.Option) {
	t.Helper()
	if diff := cmp.Diff(want, got, append(options, cmp.Comparer(func(a, b netip.Prefix) bool { return a == b }))...); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

func mentions(t *testing.T, faults Faults, want string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(faults), want) {
		t.Errorf("faults %v\ndo not mention %q", faults, want)
	}
}

func TestIdleWatchTakesPaths(t *testing.T) {
	same(t, readClean(t, "proxy.idle_watch=/data, /logs").IdleWatch, []string{"/data", "/logs"})
	_, faults := read("proxy.idle_watch=data")
	mentions(t, faults, `label proxy.idle_watch: "data" is not a path`)
}

func TestOnlyLabelledContainersAreSelected(t *testing.T) {
	for _, tc := range []struct {
		require, labels string
		want            bool
	}{
		{"", "proxy.aliases=a", true},
		{"", "Proxy.Aliases=a", true},
		{"", "traefik.enable=true;proxyish=1", false},
		{"zone", "proxy.aliases=a;zone=", true},
		{"zone", "proxy.aliases=a", false},
		{"zone", "zone=a", false},
		{"zone=a", "proxy.aliases=a;zone=a", true},
		{"zone=a", "proxy.aliases=a;zone=b", false},
	} {
		t.Run(tc.require+" "+tc.labels, func(t *testing.T) {
			same(t, Docker{RequireLabel: tc.require}.Selects(labelsOf(tc.labels)), tc.want)
		})
	}
}

func TestSleepLabelsAreRead(t *testing.T) {
	for labels, change := range map[string]func(*Sleep){
		"proxy.aliases=a":                func(*Sleep) {},
		"proxy.wake_timeout= ":           func(*Sleep) {},
		"proxy.idle_timeout=5m":          func(s *Sleep) { s.IdleTimeout = 5 * time.Minute },
		"PROXY.IdleTimeout= 1d ":         func(s *Sleep) { s.IdleTimeout = day },
		"proxy.wake-timeout=9s":          func(s *Sleep) { s.WakeTimeout = 9 * time.Second },
		"proxy.stop_timeout=0":           func(s *Sleep) { s.StopTimeout = 0 },
		"proxy.stop_method=Pause":        func(s *Sleep) { s.StopMethod = Pause },
		"proxy.idle_stop_method=kill":    func(s *Sleep) { s.StopMethod = Kill },
		"proxy.stop_signal=quit":         func(s *Sleep) { s.StopSignal = "SIGQUIT" },
		"proxy.stop_signal=SIGINT":       func(s *Sleep) { s.StopSignal = "SIGINT" },
		"proxy.stop_signal=15":           func(s *Sleep) { s.StopSignal = "SIGTERM" },
		"proxy.start_endpoint=/Start":    func(s *Sleep) { s.StartEndpoint = "/Start" },
		"proxy.no_loading_page=True":     func(s *Sleep) { s.NoLoadingPage = true },
		"proxy.show_details=t":           func(s *Sleep) { s.ShowDetails = true },
		"proxy.max_held=7":               func(s *Sleep) { s.MaxHeld = 7 },
		"proxy.loading_page_after=100ms": func(s *Sleep) { s.LoadingPageAfter = 100 * time.Millisecond },
	} {
		t.Run(labels, func(t *testing.T) {
			want := Sleep{WakeTimeout: 3 * time.Minute, StopTimeout: time.Minute, MaxHeld: 4096, LoadingPageAfter: 500 * time.Millisecond}
			change(&want)
			same(t, readClean(t, labels).Sleep, want)
		})
	}
}

func TestDefaultTimeoutSparesWhatNoRequestCanWake(t *testing.T) {
	for labels, want := range map[string]time.Duration{
		"proxy.aliases=a":                          time.Hour,
		"proxy.idle_timeout=0":                     0,
		"proxy.exclude=true":                       0,
		"proxy.box.port=none":                      0,
		"proxy.exclude=true;proxy.idle_timeout=1m": time.Minute,
	} {
		t.Run(labels, func(t *testing.T) {
			s, _ := FromLabels("box", labelsOf(labels), []Port{{Number: 80}}, Sleep{IdleTimeout: time.Hour})
			same(t, s.Sleep.IdleTimeout, want)
		})
	}
}

func TestDependenciesAreReadInEveryForm(t *testing.T) {
	const compose = composeDependsOn + "=db:service_healthy:false,job:service_completed_successfully:true;"
	for labels, want := range map[string]string{
		"proxy.depends_on=db, redis":                         "db:started redis:started",
		"proxy.idle_depends_on=database:redis":               "database:started redis:started",
		"proxy.depends_on=db:service_healthy:redis":          "db:healthy redis:started",
		"proxy.depends_on=[db, redis:service_started]":       "db:started redis:started",
		"proxy.depends_on=# data\n- DB:service_healthy\n- b": "DB:healthy b:started",
		compose + "proxy.aliases=a":                          "db:healthy? job:completed_successfully?",
		compose + "proxy.depends_on=":                        "db:healthy? job:completed_successfully?",
		compose + "proxy.depends_on=redis":                   "redis:started",
		compose + "proxy.depends_on=[]":                      "",
	} {
		t.Run(labels, func(t *testing.T) {
			var got []string
			for _, d := range readClean(t, labels).DependsOn {
				word := d.Name + ":" + strings.TrimPrefix(string(d.Condition), "service_")
				if d.Optional {
					word += "?"
				}
				got = append(got, word)
			}
			same(t, strings.Join(got, " "), want)
		})
	}
}

func TestBadContainerLabelDisablesAllRoutes(t *testing.T) {
	for label, want := range map[string]string{
		"proxy.idle_timout=5m":                 `did you mean "proxy.idle_timeout"?`,
		"proxy.idle.timeout=5m":                `did you mean "proxy.idle_timeout"?`,
		"proxy.port=80":                        `did you mean "proxy.#1.port"?`,
		"proxy.shemes=http":                    `did you mean "proxy.schemes"?`,
		"proxy.frobnicate=1":                   "proxy.<alias>.<setting>",
		"proxy.idle_timeout=300":               "a number with a unit",
		"proxy.wake_timeout=0":                 "longer than zero",
		"proxy.stop_method=puase":              `did you mean "pause"?`,
		"proxy.stop_signal=TREM":               `did you mean "SIGTERM"?`,
		"proxy.start_endpoint=start":           "begin it with a slash",
		"proxy.exclude=maybe":                  "true or false",
		"proxy.max_held=0":                     "from 1 to",
		"proxy.depends_on=db: service_healthy": "no space after the colon",
		"proxy.aliases=https://a.example.com":  "no scheme or port",
		"proxy.aliases=*.example.com":          "does not offer wildcards",
		"proxy.#3.port=80":                     "count from #1 to #2",
		"proxy.ports=1,2,3":                    "there is no alias #3",
	} {
		t.Run(label, func(t *testing.T) {
			s, faults := read("proxy.aliases=a,b;" + label)
			name, _, _ := strings.Cut(label, "=")
			same(t, describe(s.Routes), "")
			same(t, s.Unroutable, true)
			mentions(t, faults, "box: label "+name+": ")
			mentions(t, faults, want)
			mentions(t, faults, "(its routes are disabled)")
		})
	}
}

func TestBadRouteLabelDisablesOnlyItsRoute(t *testing.T) {
	for label, want := range map[string]string{
		"proxy.b.prot=80":                   `label proxy.b.prot: there is no setting "prot"; did you mean "port"?`,
		"proxy.#2.port=65536":               "label proxy.#2.port: \"65536\" is not a port",
		"proxy.ports=80,":                   "label proxy.ports: \"\" is not a port",
		"proxy.b.scheme=htps":               "did you mean",
		"proxy.b.scheme=tcp":                "LISTEN:TARGET",
		"proxy.b.bind=127.0.0.1":            "set its scheme to tcp",
		"proxy.b.idle_timeout=5m":           `did you mean "proxy.idle_timeout"?`,
		"proxy.b.healthcheck=pth: /up":      `label proxy.b.healthcheck, key pth: there is no setting "pth"; did you mean "path"?`,
		"proxy.b.healthcheck=true":          "settings of its own",
		"proxy.b.port.number=80":            "a single value",
		"proxy.b=port: 80\n scheme: [":      "not valid YAML",
		"proxy.b=port: 80\nPort: 81":        "already set",
		"proxy.b.root=/srv":                 `does not offer "root"`,
		"proxy.b.host=http://me:hunter2@db": `"...@db" is not a host name`,
	} {
		t.Run(label, func(t *testing.T) {
			s, faults := read("proxy.aliases=a,b;" + label)
			same(t, describe(s.Routes), "a http :80")
			same(t, s.Unroutable, false)
			same(t, len(faults), 1)
			mentions(t, faults, want)
			mentions(t, faults, "box: ")
			mentions(t, faults, "(route b is disabled)")
		})
	}
}

func TestCosmeticSettingsOnlyWarn(t *testing.T) {
	for label, want := range map[string]string{
		"proxy.box.homepage.icon=@selfhst/wiki.svg":            `"homepage"`,
		"proxy.box.homepage.description=OIDC: rules: and more": `"homepage"`,
		"proxy.*.homepage=name: Wiki\ncategory: middlewares":   `"homepage"`,
		"proxy.box.middlewares.themed.theme=dark":              `"themed"`,
		"proxy.box.middlewares.cloudflareRealIP=":              `use real_ip`,
		"proxy.disable_compressions=true":                      `"disable_compression"`,
		"proxy.aliases=box;porxy.idle_timeout=5m":              `did you mean "proxy.idle_timeout"?`,
	} {
		t.Run(label, func(t *testing.T) {
			s, faults := read(label)
			same(t, describe(s.Routes), "box http :80")
			same(t, faults.HasErrors(), false)
			mentions(t, faults, want)
		})
	}
}

func FuzzLabels(f *testing.F) {
	for _, seed := range []string{
		"proxy.aliases=a,b.example.com;proxy.#2.port=1:2;proxy.*.scheme=udp",
		"proxy.ports=80, 81;proxy.aliases=a a;proxy.$2.host=[::1]",
		"proxy.a=middlewares: {cidr_whitelist: {allow: [10.0.0.0/8]}}",
		"proxy.*=a: &a [*a];proxy.depends_on=[a:b, c:service_healthy]",
		"proxy.aliases=a,a/b;proxy.a/b.strip_prefix=true;proxy.#2.middlewares.request=set_headers: {A: $header(B) $req_host}",
		"proxy.a.port=443;proxy.a.sni=*.a.test;proxy.a.quiet.ping={first_bytes: '?? 00 * 01', reply: ff}",
		"proxy.*.middlewares={rate_limit: {average: 1}, forward_auth: {route: a, auth_endpoint: /b?c}, cidr_blacklist: {deny: '::1'}}",
		"proxy..=;proxy.#.=;proxy.=\n:;proxy.idle_timeout=1M",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(spelling.Fold(text), "certificate") || strings.Contains(spelling.Fold(text), "usersfile") {
			t.Skip("it would open a file")
		}
		s, faults := read(text)
		again, faultsAgain := read(text)
		same(t, describe(again.Routes), describe(s.Routes))
		same(t, faultsAgain, faults)
		for _, f := range faults {
			if f.Service == "" || f.Place == "" || f.Problem == "" || f.Fix == "" || f.Effect == "" {
				t.Errorf("incomplete fault %#v", f)
			}
		}
		for _, r := range s.Routes {
			if r.Alias == "" || r.Port == 0 || r.Scheme.IsHTTP() != (r.ListenPort == 0 && len(r.ServerNames) == 0) {
				t.Errorf("unusable route %+v", r)
			}
		}

		// No further label may lift a guard that stands for every alias.
		labels := labelsOf(text)
		labels["proxy.*.middlewares.cidr_whitelist.allow"] = "10.0.0.0/8"
		s, _ = FromLabels("box", labels, []Port{{Number: 80}}, DefaultSleep())
		for _, r := range s.Routes {
			if r.Whitelist == nil || len(r.Whitelist.Allow) == 0 {
				t.Errorf("route %s is open", r.Alias)
			}
		}
	})
}
