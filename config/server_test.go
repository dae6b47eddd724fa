package config

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func write(t *testing.T, dir, name, text string) string {
	t.Helper()
	name = filepath.Join(dir, name)
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func load(t *testing.T, text string) (Server, Faults) {
	t.Helper()
	return LoadServer(write(t, t.TempDir(), "d.yaml", text))
}

func TestEmptyFileGivesTheDefaults(t *testing.T) {
	for _, text := range []string{"", "# nothing\n", "---\n", "log:\nservices:\n---\n"} {
		s, faults := load(t, text)
		same(t, faults, nil)
		same(t, s, DefaultServer())
	}
	same(t, DefaultServer().Admin, "127.0.0.1:9280")
}

func TestServerFileIsRead(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("HOME", "/home/me")
	s, faults := LoadServer(write(t, dir, "d.yaml", `
services:
  Wiki:
    command: [./wiki, --port, 08080]
    healthcheck: test -e ready
    dir: ~/wiki
    environment: {a: 1.10, A: no}
    stop_method: pause
    routes:
      wiki.example.com: {port: 8080}
      raw: {port: "2222:22", bind: 127.0.0.1}
  db: {command: ./db, environment: [A=b=c], depends_on: [wiki]}
http: 8080
admin: "[::1]:0"
data: state
workloads: pools
backup_interval: 0
drain_on_exit: true
drainTimeout: 5s
snapshot_timeout: 90s
log: {format: JSON, level: debug}
docker: {enabled: no, host: "unix:///run/podman.sock", require_label: zone=a, tenant_subnets: 10.9.0.1/20}
defaults: {idle_timeout: 5m}
`))
	same(t, faults, nil)
	wiki, db := s.Processes[0], s.Processes[1]
	want := Server{
		HTTP: ":8080", Admin: "[::1]:0", Data: filepath.Join(dir, "state"), DrainTimeout: 5 * time.Second,
		LogFormat: LogJSON, LogLevel: slog.LevelDebug, Defaults: DefaultSleep(), Edge: DefaultServer().Edge,
		Docker:    Docker{Host: "unix:///run/podman.sock", RequireLabel: "zone=a", TenantSubnets: netip.MustParsePrefix("10.9.0.0/20")},
		Workloads: filepath.Join(dir, "pools"), DrainOnExit: true,
		BackupSink: Sink{Prefix: "backups/"}, Cache: defaultCapacity(), SnapshotTimeout: 90 * time.Second,
		Cluster: DefaultServer().Cluster,
	}
	want.Defaults.IdleTimeout, s.Processes = 5*time.Minute, nil
	same(t, s, want)

	same(t, []string{wiki.Name, wiki.Dir, db.Dir, db.DependsOn[0].Name}, []string{"wiki", "/home/me/wiki", dir, "wiki"})
	same(t, wiki.Command, []string{"./wiki", "--port", "08080"})
	same(t, wiki.Healthcheck, []string{"/bin/sh", "-c", "test -e ready"})
	same(t, append(wiki.Environment, db.Environment...), []string{"a=1.10", "A=no", "A=b=c"})
	same(t, describe(wiki.Routes), "wiki.example.com http :8080, raw tcp 127.0.0.1:2222>:22")
	same(t, db.Sleep, want.Defaults)
	same(t, wiki.Sleep.StopMethod, Pause)
}

func TestOwnKeysBeatMergedOnes(t *testing.T) {
	s, faults := load(t, `
x-first: &first {idle_timeout: 1s, wake_timeout: 1s}
x-second: &second {wakeTimeout: 2s, stop_timeout: 2s}
defaults:
  <<: [*first, *second]
  idleTimeout: 3s
`)
	same(t, faults, nil)
	d := s.Defaults
	same(t, []time.Duration{d.WakeTimeout, d.StopTimeout, d.IdleTimeout}, []time.Duration{time.Second, 2 * time.Second, 3 * time.Second})
}

func TestFileFaultsNameTheLineAndTheFix(t *testing.T) {
	const route = "services:\n  a:\n    command: x\n    routes:\n      a:\n"
	for text, want := range map[string]string{
		"\nlog:\n  levvel: info":                `d.yaml:3: log.levvel: there is no setting "levvel"; did you mean "level"?`,
		"http: 80\r\nadmin: nowhere\r\n":        `d.yaml:2: admin: "nowhere" is not an address`,
		"http: my host:80":                      "is not an address",
		"http: [80]":                            "a single value",
		"docker: {tenant_subnets: 10.0.0.0/28}": "/24 or larger",
		"backup_interval: 60":                   "is not a duration",
		"data:":                                 "the path is empty",
		"- http":                                "settings of its own",
		"http: 80\nHTTP: 81":                    "d.yaml:2: HTTP: already set at",
		"log:\n\tlevel: info":                   "indent line 2 with spaces, not tabs",
		"http:\u00a080\nadmin: 81":              "replace the no-break space on line 1",
		"```yaml\nhttp: 80\n```":                "remove the ``` on line 1",
		"http: 80\nadmin: a: b":                 "not valid YAML: line 2",
		"log: {format: ｊｓｏｎ}":                   "write one of text, json",
		"http: 80\n---\nhttp: 81":               "a second document begins at line 2",
		"log: {<<: text}":                       "not a mapping",
		"services: {a: {image: nginx}}":         "this is a Compose file",
		"services: {a: {idle_timeout: 1M}}":     "has no command", // beside a warning
		"services: {a: }":                       "has no command",
		"services: {a: {command: {b: c}}}":      "this takes a command",
		"services: {a: {command: x}, A: {}}":    "already set",
		"services: {a b: {command: x}}":         "is not a host name",
		route:                                   "d.yaml:5: services.a.routes.a: route a has no port",
		route + "        middlewares: {oidc: }": "d.yaml:6: services.a.routes.a.middlewares.oidc: dormouse does not offer",
		"http: a\nadmin: b\nlog: {format: xml}": "d.yaml:3: log.format", // reading goes on past a fault
	} {
		t.Run(text, func(t *testing.T) {
			_, faults := load(t, text)
			same(t, faults.HasErrors(), true)
			mentions(t, faults, want)
		})
	}
}

func TestFaultsNeverQuoteASecret(t *testing.T) {
	for _, setting := range []string{
		"environment: [hunter2]", "environment: KEY=hunter2", "environment: {KEY=hunter2}", "environment: [KEY: hunter2]",
		"environment: {KEY: [hunter2]}", "environment: {KEY: hunter2, KEY: hunter2}", "environment: {KEY: *hunter2}",
		"environment: {KEY: !hunter2 }", "environment: {KEY: @hunter2}", "envvironment: {KEY: hunter2}",
		"KEY=hunter2", "healthcheck: {login: hunter2}",
	} {
		t.Run("", func(t *testing.T) {
			_, faults := load(t, "services: {a: {command: x, "+setting+"}}")
			same(t, faults.HasErrors(), true)
			for _, f := range faults {
				if strings.Contains(f.String(), "hunter2") {
					t.Errorf("%s gives %s", setting, f)
				}
			}
		})
	}
}

func TestSetNamesItsSource(t *testing.T) {
	s := DefaultServer()
	same(t, s.Set("log.level", "warn", "flag --log-level"), nil)
	mentions(t, s.Set("log.level", "eror", "variable X"), `variable X: "eror" is not a log level; did you mean "error"?`)
	same(t, s.LogLevel, slog.LevelWarn)
}
