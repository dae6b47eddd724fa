package config

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"dormouse/internal/testenv"
)

func TestNullBudgetIsTheDefault(t *testing.T) {
	for _, null := range []string{"null", "~", ""} {
		s, faults := LoadServer(write(t, t.TempDir(), "d.yaml", "cache:\n capacity:\n  maxBytes: "+null+"\n  reserveBytes: "+null))
		same(t, faults, nil)
		same(t, s.Cache, defaultCapacity())
	}
}

// The files below have every section, each with no more than it needs.
const (
	serverWithAllSections = `
backup_sink: {bucket: b, endpoint: "http://s3.test"}
proxmox: {url: "https://pve.test", token_id: "a@b!c", token_secret: 8c1e7d2a-0000-4000-8000-000000000000, guests: {name: {vmid: 100, routes: {name: {port: 80}}}}}
services: {name: {command: [a], routes: {name: {port: 80}}}}
routes: {name: {host: 192.0.2.1, port: 80}}
tls: {acme: {email: a@example.com, domains: [example.com]}}
quiet: {name: {path: /a}}
webhooks: [{url: "http://hook.test"}]`
	workloadWithAllSections = `
image: a
healthcheck: {retries: 1}
route: {host: "{tenant}.test", quiet: {name: {path: /a}}}
hooks: {post_claim: [{command: [a]}], pre_release: [{command: [a]}]}
sync: {sink: {bucket: b, endpoint: "http://s3.test"}, mappings: [{path: a}]}
volumes: {custom: [{name: a, target: /a}]}`
)

// withAndWithout returns a file in which the key at a path is null, and one that lacks it.
func withAndWithout(t *testing.T, base, path string) (null, absent string) {
	t.Helper()
	var root map[string]any
	testenv.Check(t, yaml.Unmarshal([]byte(base), &root))
	parts := strings.Split(strings.ReplaceAll(path, "NAME", "name"), ".")
	section, last := root, parts[len(parts)-1]
	for _, part := range parts[:len(parts)-1] {
		key, isList := strings.CutSuffix(part, "[]")
		if section[key] == nil {
			section[key] = map[string]any{}
			if isList {
				section[key] = []any{map[string]any{}}
			}
		}
		inner := section[key]
		if isList {
			inner = inner.([]any)[0]
		}
		section = inner.(map[string]any)
	}
	marshal := func() string {
		text, err := yaml.Marshal(root)
		testenv.Check(t, err)
		return string(text)
	}
	section[last] = nil
	null = marshal()
	delete(section, last)
	return null, marshal()
}

func TestNullIsNoFaultWhereTheKeyMayBeLeftOut(t *testing.T) {
	t.Parallel()
	keys, err := os.ReadFile("../promises/keys.txt")
	testenv.Check(t, err)
	// A null must not switch a guard off or widen a rule, and the last key is never accepted.
	refused := regexp.MustCompile(`middlewares\.\w+$|(quiet|bypass)(\.NAME|\[\])\.|proxmox.no_tls_verify`)
	dir := t.TempDir()
	load := func(kind, text string) (faults Faults) {
		if kind == "server" {
			_, faults = LoadServer(write(t, dir, "d.yaml", text))
		} else {
			_, faults = LoadWorkload(write(t, dir, "w.yaml", text), DefaultSleep())
		}
		return faults
	}
	same(t, append(load("server", serverWithAllSections), load("workload", workloadWithAllSections)...).HasErrors(), false)
	for line := range strings.Lines(string(keys)) {
		kind, path, _ := strings.Cut(strings.TrimSpace(line), ": ")
		if refused.MatchString(path) || strings.Contains(path, "NAME.routes.") { // those are the keys of any route
			continue
		}
		base := map[string]string{"server": serverWithAllSections, "workload": workloadWithAllSections}[kind]
		null, absent := withAndWithout(t, base, path)
		if faults := load(kind, null); faults.HasErrors() && !load(kind, absent).HasErrors() {
			t.Errorf("%s: %s is null: %v", kind, path, faults)
		}
	}
}

func TestNullLeavesTheDefaultsThatDependOnOtherKeys(t *testing.T) {
	w, faults := LoadWorkload(write(t, t.TempDir(), "notes.yaml", `
image: a
id: null
route: null
pool: {min_size: null, min_idle: 2}
sync: {sink: {bucket: b, endpoint: "http://s3.test", path_style: null}}`), DefaultSleep())
	same(t, faults, nil)
	same(t, []any{w.ID, w.Route == nil, w.Pool.MinSize, w.Sync.Sink.PathStyle}, []any{"notes", true, 2, true})
}

func TestNullOpensNothingByAccident(t *testing.T) {
	for _, text := range []string{
		"routes: {a: {host: 192.0.2.1, port: 80, middlewares: {basic_auth: null}}}",
		"routes: {a: {host: 192.0.2.1, port: 80, middlewares: {basic_auth: {users: {ann: null}}}}}",
		"routes: {a: {host: 192.0.2.1, port: 80, middlewares: {cidr_whitelist: {allow: null}}}}",
		"docker:\n require_label:",
	} {
		if _, faults := LoadServer(write(t, t.TempDir(), "d.yaml", text)); !faults.HasErrors() {
			t.Errorf("accepted %q", text)
		}
	}
}

// A template whose variable is not set leaves a key without a value.
func TestBlankIsAFaultWhereTheDefaultIsRisky(t *testing.T) {
	const route = "routes: {a: {host: 192.0.2.1, port: 80, "
	for _, text := range []string{
		"http: ",
		"peer: ",
		"workloads: ",
		"backup_sink: {bucket: b, endpoint: }",
		route + "scheme: https, ssl_trusted_certificate: }}",
		route + "middlewares: {forward_auth: {address: }}}}",
		route + "middlewares: {forward_auth: {route: auth, auth_endpoint: }}}}",
		route + "middlewares: {request: {add_prefix: }}}}",
	} {
		if _, faults := LoadServer(write(t, t.TempDir(), "d.yaml", text)); !faults.HasErrors() {
			t.Errorf("accepted %q", text)
		}
	}
	_, faults := LoadWorkload(write(t, t.TempDir(), "w.yaml", "image: a\nroute: {header: X-Tenant, host: }"), DefaultSleep())
	same(t, faults.HasErrors(), true)
}
