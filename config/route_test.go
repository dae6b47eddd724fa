package config

import (
	"testing"
	"time"
)

func TestLabelsGiveRoutes(t *testing.T) {
	for name, tc := range map[string]struct{ labels, want string }{
		"container's name":        {"proxy.idle_timeout=1m", "box http :80"},
		"excluded":                {"proxy.exclude=true;proxy.box.port=81", ""},
		"aliases":                 {"proxy.aliases=A, b.Example.com.", "a http :80, b.example.com http :80"},
		"aliases as YAML":         {"proxy.aliases=- a\n- b", "a http :80, b http :80"},
		"by number":               {"proxy.aliases=a,b;proxy.#1.port=1;proxy.$2.port=2", "a http :1, b http :2"},
		"number without aliases":  {"proxy.#1.port=1", "box http :1"},
		"repeated alias counts":   {"proxy.aliases=a,a,b;proxy.#2.port=2;proxy.#3.port=3", "a http :2, b http :3"},
		"most exact label wins":   {"proxy.aliases=a,b,c,d;proxy.*.port=1;proxy.ports=2,2,2;proxy.#2.port=3;proxy.#3.port=3;proxy.c.port=4", "a http :2, b http :3, c http :4, d http :1"},
		"plurals":                 {"proxy.aliases=a,b;proxy.ports=8502, 5055;proxy.schemes=http, h2c;proxy.hosts=x y", "a http x:8502, b h2c y:5055"},
		"plurals for streams":     {"proxy.aliases=a,b;proxy.ports=1:2,3:4;proxy.protos=udp,tcp;proxy.binds=::1", "a udp [::1]:1>:2, b tcp :3>:4"},
		"letter case":             {"proxy.aliases=Wiki;Proxy.WIKI.Scheme=HTTPS", "wiki https :80"},
		"dotted alias":            {"proxy.aliases=a,a.host.io;proxy.a.host.io.port=1;proxy.a.host=db", "a http db:80, a.host.io http :1"},
		"unlisted alias":          {"proxy.aliases=wiki;proxy.ssh.port=2222:22", "wiki http :80, ssh tcp :2222>:22"},
		"unlisted dotted alias":   {"proxy.a.example.com.port=1", "box http :80, a.example.com http :1"},
		"YAML for a route":        {"proxy.box=port: 1\nscheme: h2c", "box h2c :1"},
		"YAML for all":            {"proxy.aliases=a,b;proxy.*={port: 1};proxy.b.port=2", "a http :1, b http :2"},
		"YAML indented with tabs": {"proxy.box=port: 1\nhealthcheck:\n\tpath: /up", "box http :1"},
		"named like a setting":    {"proxy.aliases=network;proxy.network.port=1", "network http :1"},
		"other tools' labels":     {"proxy.box.port=1;traefik.http.middlewares.x.ipallowlist=1;prod.owner=me", "box http :1"},
	} {
		t.Run(name, func(t *testing.T) { same(t, describe(readClean(t, tc.labels).Routes), tc.want) })
	}
}

func TestPortAndSchemeAreGuessed(t *testing.T) {
	tcp := func(numbers ...uint16) (ports []Port) {
		for _, n := range numbers {
			ports = append(ports, Port{Number: n})
		}
		return ports
	}
	for name, tc := range map[string]struct {
		exposed     []Port
		label, want string
	}{
		"80 first":             {tcp(8443, 443, 8000, 3000, 8080, 80), "", "box http :80"},
		"then 8080":            {tcp(8443, 443, 8000, 3000, 8080), "", "box http :8080"},
		"then 3000":            {tcp(8443, 443, 8000, 3000), "", "box http :3000"},
		"then 8000":            {tcp(8443, 443, 8000), "", "box http :8000"},
		"then 443":             {tcp(81, 8443, 443), "", "box https :443"},
		"then 8443":            {tcp(81, 8443), "", "box https :8443"},
		"else the lowest":      {tcp(9001, 22, 9000), "", "box http :9000"},
		"for https":            {tcp(80, 443), "proxy.box.scheme=https", "box https :443"},
		"a database":           {tcp(5432), "", ""},
		"a database, with *":   {tcp(5432), "proxy.*.healthcheck.disable=true", ""},
		"UDP alone":            {[]Port{{53, true}}, "", ""},
		"* gives the port":     {nil, "proxy.*.port=81", "box http :81"},
		"listening means TCP":  {[]Port{{53, true}, {53, false}}, "proxy.box.port=54:53", "box tcp :54>:53"},
		"unless only UDP fits": {[]Port{{53, true}}, "proxy.box.port=54:53", "box udp :54>:53"},
	} {
		t.Run(name, func(t *testing.T) {
			s, faults := FromLabels("box", labelsOf("proxy.idle_timeout=1m;"+tc.label), tc.exposed, DefaultSleep())
			same(t, describe(s.Routes), tc.want)
			same(t, faults, nil)
		})
	}
}

func TestNothingToGuessFromIsReported(t *testing.T) {
	for labels, want := range map[string]string{
		"proxy.idle_timeout=1m": "(it has no route)",
		"proxy.aliases=a":       "set its port (route a is disabled)",
		"proxy.*.port=none":     "is not a port",
	} {
		t.Run(labels, func(t *testing.T) {
			s, faults := FromLabels("box", labelsOf(labels), nil, DefaultSleep())
			same(t, describe(s.Routes), "")
			mentions(t, faults, want)
		})
	}
}

func TestRouteSettingsAreRead(t *testing.T) {
	s := readClean(t, `proxy.network=Back;proxy.box.NoTLSVerify=true;proxy.box.ssl_server_name=app.internal;
		proxy.box.response_header_timeout=1m;proxy.box.max_silence=1h;proxy.box.healthcheck.disable=yes;
		proxy.box.healthcheck={path: /Up, use_get: true, interval: 2s, timeout: 3s, retries: -1}`)
	r := s.Routes[0]
	same(t, s.Network, "Back")
	same(t, r.TLS, BackendTLS{SkipVerify: true, ServerName: "app.internal"})
	same(t, []time.Duration{r.ResponseHeaderTimeout, r.MaxSilence}, []time.Duration{time.Minute, time.Hour})
	same(t, r.Health, Health{Disabled: true, Path: "/Up", UseGet: true, Interval: 2 * time.Second, Timeout: 3 * time.Second})
}

func TestMisspeltAliasIsServedWithAWarning(t *testing.T) {
	s, faults := read("proxy.aliases=wiki;proxy.wki.port=81")
	same(t, describe(s.Routes), "wiki http :80, wki http :81")
	mentions(t, faults, `did you mean "wiki"?`)
}
