package config

import (
	"fmt"
	"slices"
	"testing"
)

const allow = ".middlewares.cidr_whitelist.allow=10.0.0.0/8"

func TestWhitelistIsRead(t *testing.T) {
	for labels, want := range map[string]string{
		"proxy.box" + allow + ", 192.0.2.7 ::1":                                                      "[10.0.0.0/8 192.0.2.7/32 ::1/128] 403 ",
		"proxy.box.middlewares.CIDRWhiteList.allow=# lan\n- 10.1.2.3/8 # all":                        "[10.0.0.0/8] 403 ",
		"proxy.*.middlewares.cidr_whitelist.allow=::ffff:10.0.0.0/104":                               "[10.0.0.0/8] 403 ",
		"proxy.#1.middlewares.cidr_whitelist={allow: '::1', status: 404}":                            "[::1/128] 404 ",
		"proxy.box.middlewares=cidr_whitelist: {status_code: 410, message: Go away};proxy.*" + allow: "[10.0.0.0/8] 410 Go away",
	} {
		t.Run(labels, func(t *testing.T) {
			w := readClean(t, labels).Routes[0].Whitelist
			same(t, fmt.Sprintf("%v %d %s", w.Allow, w.Status, w.Message), want)
		})
	}
}

func TestGuardWeLackRefusesItsRoute(t *testing.T) {
	for _, label := range []string{
		"proxy.a.middlewares.oidc=", "proxy.a.middlewares.hcaptcha.site_key=x", "proxy.a.middlewares=crowdsec:",
		"proxy.a.rules=- on: path /admin\n  do: error 403 no", "proxy.a.rule_file=x", "proxy.rule_files=x",
		"proxy.a.path_patterns=GET /", "proxy.a.inbound_mtls_profile=x", "proxy.a.tls_termination=true",
	} {
		t.Run(label, func(t *testing.T) {
			s, faults := read("proxy.aliases=a,b;" + label)
			same(t, describe(s.Routes), "b http :80")
			mentions(t, faults, "which restricts access")
		})
	}
}

func TestNoMistakeLeavesAGuardedAppOpen(t *testing.T) {
	const wiki = "proxy.aliases=wiki;"
	for name, labels := range map[string]string{
		"empty list":                  wiki + "proxy.wiki.middlewares.cidr_whitelist.allow=",
		"no list":                     wiki + "proxy.wiki.middlewares.cidr_whitelist=",
		"bad address":                 wiki + "proxy.wiki" + allow + ",10.0.0",
		"status that admits":          wiki + "proxy.wiki.middlewares.cidr_whitelist={allow: '::1', status: 200}",
		"address from a header":       wiki + "proxy.wiki.middlewares.real_ip.header=X-Real-IP;proxy.wiki" + allow,
		"typo in the option":          wiki + "proxy.wiki.middlewares.cidr_whitelist.alow=::1",
		"typo in the middleware":      wiki + "proxy.wiki.middlewares.cidr_whitlist.allow=::1",
		"typo in middlewares":         wiki + "proxy.wiki.middleware.cidr_whitelist.allow=::1",
		"typo in the alias":           wiki + "proxy.wki" + allow,
		"typo in the alias, twice":    wiki + "proxy.wki.port=81;proxy.wki" + allow,
		"typo in alias and guard":     wiki + "proxy.wki.midlewares.cidr_whitlist.allow=::1",
		"typo in the prefix":          wiki + "porxy.wiki" + allow,
		"typo in the prefix, YAML":    wiki + "prox.wiki=middlewares: {oidc: }",
		"typo in exclude's prefix":    wiki + "prxy.exclude=true",
		"typo in aliases":             "proxy.alias=wiki;proxy.wiki" + allow,
		"no dot after the prefix":     wiki + "proxy_wiki" + allow,
		"no prefix":                   wiki + "wiki" + allow,
		"no alias":                    wiki + "proxy" + allow,
		"no alias, YAML":              wiki + "proxy.middlewares=oidc:",
		"no middlewares":              wiki + "proxy.wiki.cidr_whitelist.allow=::1",
		"no alias and no middlewares": wiki + "proxy.cidr_whitelist.allow=::1",
		"no # before the number":      wiki + "proxy.1" + allow,
		"wrong number":                wiki + "proxy.#2" + allow,
		"container's name for alias":  wiki + "proxy.box" + allow,
		"alias since renamed":         wiki + "proxy.docs.port=80;proxy.docs" + allow,
		"short form of the alias":     "proxy.aliases=wiki.example.com;proxy.wiki" + allow,
		"typo, and nothing listed":    "proxy.wiki.port=80;proxy.wki" + allow,
		"typo that reads as a host":   "proxy.wiki.port=80;proxy.wiki.midlewares.forward_auth.host=auth",
		"number and unlisted alias":   "proxy.#1.port=80;proxy.wiki" + allow,
		"bind under a wrong alias":    "proxy.aliases=db;proxy.db.port=1:2;proxy.postgres.bind=127.0.0.1",
		"bind from an unset variable": "proxy.aliases=db;proxy.db.port=1:2;proxy.binds=",
		"indented under another":      wiki + "proxy.wiki.middlewares=redirect_http:\n  cidr_whitelist:\n    allow: ::1",
		"indented under homepage":     wiki + "proxy.wiki.homepage=name: Wiki\nmiddlewares:\n  oidc:",
		"broken YAML under homepage":  wiki + "proxy.wiki.homepage=name: Wiki\n middlewares:\n  oidc:",
	} {
		t.Run(name, func(t *testing.T) {
			s, faults := read(labels)
			if slices.ContainsFunc(s.Routes, func(r Route) bool { return r.Whitelist == nil }) || !faults.HasErrors() {
				t.Errorf("routes %q, faults %v", describe(s.Routes), faults)
			}
		})
	}
}

func TestGuardsThatAreMeantCostNoOtherRoute(t *testing.T) {
	const guarded = " [10.0.0.0/8]"
	for name, tc := range map[string]struct{ labels, want string }{
		"both listed":           {"proxy.aliases=app1,app2;proxy.app2" + allow, "app1 http :80, app2 http :80" + guarded},
		"a port of its own":     {"proxy.aliases=wiki;proxy.admin.port=81;proxy.admin" + allow, "wiki http :80, admin http :81" + guarded},
		"both spelled out":      {"proxy.a.port=80;proxy.b.port=80;proxy.b" + allow, "a http :80, b http :80" + guarded},
		"for all":               {"proxy.ssh.port=1:2;proxy.*" + allow, "box http :80" + guarded + ", ssh tcp :1>:2" + guarded},
		"no way round":          {"proxy.wiki" + allow, "wiki http :80" + guarded},
		"no way round, given *": {"proxy.*.port=81;proxy.wiki" + allow, "wiki http :81" + guarded},
		"no way round a bind":   {"proxy.raw.port=1:80;proxy.raw.bind=127.0.0.1", "raw tcp 127.0.0.1:1>:80"},
	} {
		t.Run(name, func(t *testing.T) { same(t, describe(readClean(t, tc.labels).Routes), tc.want) })
	}
}
