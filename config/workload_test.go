package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

func loadWorkload(t *testing.T, text string) (*Workload, Faults) {
	t.Helper()
	return LoadWorkload(write(t, t.TempDir(), "w.yaml", text), DefaultSleep())
}

// workloadWith returns a faultless workload with an image and these settings.
func workloadWith(t *testing.T, settings string) *Workload {
	t.Helper()
	w, faults := loadWorkload(t, "image: app\n"+settings)
	if len(faults) > 0 {
		t.Fatalf("faults: %v", faults)
	}
	return w
}

func TestWorkloadNeedsOnlyAnImage(t *testing.T) {
	got, sleep := workloadWith(t, ""), DefaultSleep()
	sleep.StopTimeout = 10 * time.Second
	same(t, got, &Workload{
		ID: "w", File: got.File, Sleep: sleep, Pool: Pool{MinSize: 1, MaxSize: 10}, Limits: Limits{OnExpiry: Gone, CountTraffic: true},
		Sync: DefaultSync(),
		Container: Container{Provider: DockerProvider, Warm: Gated, Image: "app", Volumes: []Volume{
			{Name: "state", Target: "/state"}, {Name: "secrets", Target: "/secrets", ReadOnly: true}, {Name: "comm", Target: "/comm"},
		}},
	})
}

func TestWorkloadStartsFromTheServersDefaults(t *testing.T) {
	defaults := Sleep{IdleTimeout: time.Hour, StopTimeout: 5 * time.Minute, StartEndpoint: "/start"}
	w, _ := LoadWorkload(write(t, t.TempDir(), "w.yaml", "image: app"), defaults)
	same(t, w.Sleep, Sleep{IdleTimeout: time.Hour, StopTimeout: 5 * time.Minute})
}

func TestWorkloadFileIsRead(t *testing.T) {
	w, faults := loadWorkload(t, `
id: Notes
image: notes:1.4
command: [/notes]
environment: {LOG_LEVEL: info}
volumes:
  state: {target: /var/notes/}
deploy:
  resources:
    limits: {cpus: 0.5, memory: 256m, pids: 128}
route: {host: "{tenant}.notes.example.com", port: 8080, tenants: any}
pool: {min_size: 2, max_size: 20, warm: running, idle_timeout: 30m, file_idle_ttl_ms: 300000, affinity_ttl: 10m}
sleep: {idle_timeout: 1m, stop_method: pause}
limits: {max_lifetime: 8h, max_idle: 1h, max_execs: 4, on_expiry: renew, count_traffic: false}
sync:
  sink: {type: dir, path: /srv/notes}
  policy: {interval: 1m}
`)
	same(t, faults, nil)
	same(t, []any{w.Sync.Sink.String(), w.Sync.Interval}, []any{"/srv/notes/tenants/${tenantId}/", time.Minute})
	volumes := defaultVolumes()
	volumes[0].Target = "/var/notes"
	same(t, w.Container, Container{
		Provider: DockerProvider, Warm: Running, Image: "notes:1.4", Command: []string{"/notes"}, Environment: []string{"LOG_LEVEL=info"},
		Volumes: volumes, Resources: Resources{CPUs: 0.5, Memory: 256 << 20, PIDs: 128},
	})
	same(t, []any{w.ID, w.Route.String(), w.Route.Backend.Port, w.Route.AnyTenant, w.Sleep.IdleTimeout, w.Sleep.StopMethod},
		[]any{"notes", "{tenant}.notes.example.com", uint16(8080), true, time.Minute, Pause})
	same(t, w.Pool, Pool{MinSize: 2, MaxSize: 20, IdleTimeout: 30 * time.Minute, FileIdleTTL: 5 * time.Minute, AffinityTTL: 10 * time.Minute})
	same(t, w.Limits, Limits{MaxLifetime: 8 * time.Hour, MaxIdle: time.Hour, MaxExecs: 4, OnExpiry: Renew})
}

func TestBoilerhouseFileIsRead(t *testing.T) {
	seed := t.TempDir()
	w := workloadWith(t, `
name: My Agent
user: 1000:1000
read_only: true
healthcheck: {test: [CMD, check], interval: 30000, timeout: 5s, start_period: 250, retries: 3}
deploy: {resources: {reservations: {cpus: "0.25", memory: 1G}}}
volumes:
  state: {seed: ../`+filepath.Base(seed)+`}
  secrets: {target: /run/secrets, read_only: false}
  comm: {target: /ipc}
  custom: [{name: cache, target: /my cache, read_only: true}]
pool: {min_idle: 0, file_idle_ttl: 1500, networks: [a, b], dns: [192.0.2.1]}
hooks:
  post_claim: [{command: [load]}, {command: a && b, timeout: 500, on_error: retry, retries: 3}]
  pre_release: [{command: [flush], on_error: continue}]
`)
	same(t, w.Container, Container{
		Provider: DockerProvider, Warm: Gated, Image: "app", User: "1000:1000", ReadOnly: true, Networks: []string{"a", "b"}, DNS: []string{"192.0.2.1"},
		Healthcheck: &Healthcheck{[]string{"CMD", "check"}, 30 * time.Second, 5 * time.Second, 250 * time.Millisecond, 3},
		Resources:   Resources{ReservedCPUs: 0.25, ReservedMemory: 1 << 30},
		Volumes:     []Volume{{"state", "/state", false, seed}, {"secrets", "/run/secrets", false, ""}, {"comm", "/ipc", false, ""}, {"cache", "/my cache", true, ""}},
	})
	same(t, []any{w.Name, w.Pool}, []any{"My Agent", Pool{MaxSize: 10, FileIdleTTL: 1500 * time.Millisecond}})
	same(t, w.Hooks, Hooks{
		PostClaim:  []Hook{{[]string{"load"}, 30 * time.Second, Fail, 1}, {[]string{"/bin/sh", "-c", "a && b"}, 500 * time.Millisecond, Retry, 3}},
		PreRelease: []Hook{{[]string{"flush"}, 30 * time.Second, Continue, 1}},
	})
}

func TestBareDurationsAreMilliseconds(t *testing.T) {
	w := workloadWith(t, `
pool: {idle_timeout: 7, affinity_ttl: "7"}
sleep: {idle_timeout: 7, wake_timeout: 7, stop_timeout: 7, loading_page_after: 7}
limits: {max_lifetime: 7, max_idle: 7}
route: {header: T, response_header_timeout: 7, max_silence: 7, healthcheck: {interval: 7, timeout: 7}}
`)
	s, r := w.Sleep, w.Route.Backend
	for i, d := range []time.Duration{
		w.Pool.IdleTimeout, w.Pool.AffinityTTL, s.IdleTimeout, s.WakeTimeout, s.StopTimeout, s.LoadingPageAfter,
		w.Limits.MaxLifetime, w.Limits.MaxIdle, r.ResponseHeaderTimeout, r.MaxSilence, r.Health.Interval, r.Health.Timeout,
	} {
		if d != 7*time.Millisecond {
			t.Errorf("duration %d is %s", i, d)
		}
	}
}

func TestComposeFormsMeanTheSame(t *testing.T) {
	entrypoint := func(c Container) []string { return c.Entrypoint }
	test := func(c Container) []string { return c.Healthcheck.Test }
	networks := func(c Container) []string { return c.Networks }
	for text, tc := range map[string]struct {
		get  func(Container) []string
		want []string
	}{
		`entrypoint: app -m "a b" $PORT`:                       {entrypoint, []string{"app", "-m", "a b", "$PORT"}},
		"entrypoint:":                                          {entrypoint, nil},
		"entrypoint: []":                                       {entrypoint, []string{}},
		`entrypoint: ""`:                                       {entrypoint, []string{}},
		"healthcheck: {test: a || b}":                          {test, []string{"CMD-SHELL", "a || b"}},
		"healthcheck: {test: [a, b]}":                          {test, []string{"CMD", "a", "b"}},
		"healthcheck: {disable: true, test: a}":                {test, []string{"NONE"}},
		"networks: {a: , b: {}}":                               {networks, []string{"a", "b"}},
		"x-a: &a {networks: [a]}\nnetworks: b\npool: {<<: *a}": {networks, []string{"b"}},
	} {
		t.Run(text, func(t *testing.T) { same(t, tc.get(workloadWith(t, text).Container), tc.want) })
	}
}

func TestSizesArePowersOf1024(t *testing.T) {
	for text, want := range map[string]int64{"100b": 100, "2k": 2048, "256M": 256 << 20, "256 MB": 256 << 20, "512Mi": 512 << 20, "1.5GiB": 3 << 29} {
		same(t, workloadWith(t, "deploy: {resources: {limits: {memory: "+text+"}}}").Container.Resources.Memory, want)
	}
}

func TestProcessRunsBesideItsFile(t *testing.T) {
	w, faults := loadWorkload(t, "provider: process\ncommand: ./app\nworking_dir: bin\ndeploy: {resources: {limits: {pids: 9}}}")
	mentions(t, faults, "not held to deploy.resources")
	same(t, w.Container.WorkingDir, filepath.Join(filepath.Dir(w.File), "bin"))
}

func TestWorkloadFaultsNameTheLineAndTheFix(t *testing.T) {
	for _, tc := range [][2]string{
		{"pool:\n  max_sise: 3", `w.yaml:3: pool.max_sise: there is no setting "max_sise"; did you mean "max_size"?`},
		{"pool:\n  min_size: 11", "w.yaml:3: pool.min_size: more containers are to be warm"},
		{"pool:\n  min_size: 1\n  min_idle: 2", "w.yaml:4: pool.min_idle: already set at"},
		{"pool: {file_idle_ttl: 1s, file_idle_ttl_ms: 2}", "already set at"},
		{"networks: [a]\npool: {networks: [b]}", "already set at"},
		{"pool: {max_size: 0}", "from 1 to"},
		{"pool: {idle_timeout: -1}", "is not a duration"},
		{"id: ../a", `w.yaml:2: id: "../a" is not usable as a pool's id`},
		{`id: ""`, "a pool's id"},
		{"id: " + strings.Repeat("a", 41), "at most 40"},
		{"dns: dns.example", "is not an IP address"},
		{"deploy: {resources: {limits: {memory: 512}}}", "add one, as in 512m"},
		{"deploy: {resources: {limits: {memory: 9999999t}}}", "is not a size"},
		{"deploy: {resources: {limits: {cpus: NaN}}}", "is not a number of CPUs"},
		{"deploy: {resources: {limits: {memory: 1m}, reservations: {memory: 1g}}}", "more memory is reserved"},
		{"command: a && b", "needs a shell"},
		{"healthcheck: {test: [CMD]}", "has no command"},
		{"hooks:\n  post_claim:\n    - timeout: 1s", "w.yaml:4: hooks.post_claim: the hook has no command"},
		{"hooks:\n  post_claim:\n    - timeout: 1M", "w.yaml:4: hooks.post_claim: the hook has no command"}, // beside a warning
		{"hooks: {pre_release: flush}", "takes a list"},
		{"volumes: {state: {target: /}}", "is not a directory to mount at"},
		{"volumes: {state: {target: /comm/}}", "share a name or a target"},
		{"volumes: {state: {seed: absent}}", "absent is not a directory"},
		{"volumes: {custom: [{name: state, target: /a}]}", "share a name or a target"},
		{"volumes: {custom: [{name: ../a, target: /a}]}", "volumes.custom.name"},
		{"volumes: {custom: [{name: a}]}", "lacks a name or a target"},
		{"network_mode: none\nnetworks: [a]", "exclude each other"},
		{"network_mode: none\nroute: {header: T}", "w.yaml:3: route: a route cannot lead"},
		{"provider: process", "needs a command"},
		{"provider: process\ncommand: a\nuser: b", "cannot be confined"},
		{"route: {host: example.com}", "exactly one place"},
		{`route: {host: "{tenant}.example.com", header: T}`, "exactly one place"},
		{`route: {host: "{tenant}.{tenant}.com"}`, "is not a host"},
		{"route:\n  host: {tenant}.example.com", "put quotes around"},
		{`route: {path: "/{tenant}/a"}`, "ends in the tenant"},
		{"route: {header: host}", "use host:"},
		{"route: {header: T, scheme: tcp}", "is not a scheme of a workload"},
		{"route: {header: T, middlewares: {oidc: }}", "restricts access"},
	} {
		t.Run(tc[0], func(t *testing.T) {
			w, faults := loadWorkload(t, "image: app\n"+tc[0])
			same(t, w, nil)
			mentions(t, faults, tc[1])
		})
	}
	_, faults := loadWorkload(t, "")
	mentions(t, faults, "w.yaml:1: the workload has no image")
}

func TestWorkloadFaultsNeverQuoteASecret(t *testing.T) {
	for _, setting := range []string{
		"environment: [hunter2]", "environment: {KEY:hunter2}", "environment: {KEY=hunter2}", "KEY: hunter2",
		"command: login 'hunter2", "entrypoint: {login: hunter2}", "hooks: {post_claim: [login hunter2]}",
		"healthcheck: {test: {login: hunter2}}", "sync: {sink: {type: s3, secret_access_key: hunter2}}",
	} {
		t.Run("", func(t *testing.T) {
			if _, faults := loadWorkload(t, "image: app\n"+setting); len(faults) == 0 || strings.Contains(fmt.Sprint(faults), "hunter2") {
				t.Errorf("%s gives %v", setting, faults)
			}
		})
	}
}

func TestExampleWorkloadsAreFaultless(t *testing.T) {
	examples, _ := filepath.Glob("workloads/*.example")
	folder := Folder{Dir: t.TempDir(), Defaults: DefaultSleep()}
	for _, name := range examples {
		text, err := os.ReadFile(name)
		testenv.Check(t, err)
		write(t, folder.Dir, strings.TrimSuffix(filepath.Base(name), ".example"), string(text))
	}
	workloads, faults := folder.Load()
	same(t, faults, nil)
	same(t, len(workloads), max(1, len(examples)))
}

func TestWorkloadFileIsToldFromOthers(t *testing.T) {
	for text, want := range map[string]bool{
		"image: a": true, "imag: a\npool: {}": true, "": true, "http: 80\nimage: a\nadmin: 81": false, "name: a\nvolumes:\nservices: {a: {image: b}}": false,
	} {
		t.Run(text, func(t *testing.T) { same(t, IsWorkloadFile(write(t, t.TempDir(), "f.yaml", text)), want) })
	}
	same(t, IsWorkloadFile(write(t, t.TempDir(), "dormouse.yaml", "# nothing yet")), false)
	t.Chdir(t.TempDir())
	testenv.Check(t, os.Mkdir("workloads", 0o700))
	t.Chdir("workloads")
	for _, text := range []string{"", "image: ["} {
		same(t, IsWorkloadFile(write(t, ".", "f.yaml", text)), true)
	}
}
