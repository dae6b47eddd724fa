package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	middlewares = "proxy.box.middlewares"
	hash        = "$2y$04$aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"
)

func TestGuardsHaveGoDoxysDefaults(t *testing.T) {
	r := readClean(t, middlewares+".ForwardAuth=;"+middlewares+".RateLimit.average=5;"+middlewares+".RealIP.from=10.0.0.1").Routes[0]
	a := r.ForwardAuth
	same(t, fmt.Sprint(a.Route, a.URL.String(), a.Headers, a.Timeout), "tinyauth/api/auth/traefik[Remote-User Remote-Name Remote-Email Remote-Groups] 5s")
	same(t, *r.RateLimit, RateLimit{Average: 5, Burst: 5, Period: time.Second})
	same(t, fmt.Sprint(*r.RealIP), "{[10.0.0.1/32] X-Real-Ip false}")
}

func TestMoreExactUsersReplaceTheWiderOnes(t *testing.T) {
	file := write(t, t.TempDir(), "htpasswd", "\ufeff# staff\r\n\r\ncarol:"+hash+"\r\n")
	s := readClean(t, "proxy.aliases=all,admin,more;proxy.*.middlewares.basic_auth.users=alice:"+hash+", bob:"+hash+
		";proxy.admin.middlewares.basic_auth.users=root:"+hash+";proxy.more.middlewares.basic_auth.users_file="+file)
	var got []string
	for _, r := range s.Routes {
		got = append(got, strings.Join(slices.Sorted(maps.Keys(r.BasicAuth.Users)), " "))
	}
	same(t, got, []string{"alice bob", "root", "alice bob carol"})
}

func TestFaultyMiddlewareDisablesItsRoute(t *testing.T) {
	for setting, want := range map[string]string{
		"cidr_blacklist:": "addresses that is empty",
		"{cidr_whitelist: {allow: '::1'}, cidr_blacklist: {deny: ''}}": "addresses that is empty",
		"rate_limit: {burst: 5}":                                   "without an average",
		"rate_limit: {average: 1, period: 0}":                      "longer than zero",
		"{rate_limit: {average: 1}, cloudflare_real_ip: }":         "use real_ip",
		"real_ip: {header: X-Client}":                              "trusts nobody",
		"basic_auth:":                                              "without users",
		"basic_auth: {users: 'alice:hunter2'}":                     "htpasswd -nB",
		"basic_auth: {users: 'alice:$apr1$hunter2$a'}":             "htpasswd -nB",
		"basic_auth: {users: 'alice:$2y$15" + hash[6:] + "'}":      "too slow",
		"basic_auth: {users_file: /nowhere/htpasswd}":              "/nowhere/htpasswd",
		"forward_auth: {address: 'http://auth:9091'}":              "has no path",
		"forward_auth: {address: 'auth:9091/check'}":               "not a web address",
		"forward_auth: {address: 'http://auth/a', route: auth}":    "both a route and an address",
		"forward_auth: {auth_endpoint: check}":                     "not a path",
		`request: {set_headers: {Authorization: "hunter2\nB: c"}}`: "line break",
		"request: {set_headers: {A: $req_hots}}":                   `"req_host"`,
		"request: {add_prefix: /a/../b}":                           "not a plain path",
		"response: {hide_headers: content-length}":                 "cannot be changed",
	} {
		t.Run(setting, func(t *testing.T) {
			s, faults := read(middlewares + "=" + setting)
			same(t, describe(s.Routes), "")
			mentions(t, faults, want)
			same(t, strings.Contains(fmt.Sprint(faults), "hunter2"), false)
		})
	}
}

func TestSettingsThatCannotWorkTogetherAreRefused(t *testing.T) {
	for setting, want := range map[string]string{
		"{port: '1:2', middlewares: {forward_auth: }}":                "HTTP alone",
		"{scheme: http, sni: a.test}":                                 "for TCP",
		"{scheme: udp, port: '1:2', relay_proxy_protocol_header: v2}": "for TCP",
		"{sni: a.test, accept_proxy_protocol: true}":                  "set proxy_protocol",
		"{sni: a.test, bind: 127.0.0.1}":                              "no port to listen on",
		"{sni: 'a.*.test'}":                                           "not a host name",
		"quiet: {a: {status: 200}}":                                   "has no condition",
		"quiet: {a: {method: GET, user_agent: ''}}":                   "condition that is empty",
		"quiet: {a: {path: /, first_bytes: ff}}":                      "make two rules",
		"quiet: {a: {first_bytes: fff}}":                              "pairs of hex digits",
	} {
		t.Run(setting, func(t *testing.T) {
			s, faults := read("proxy.box=" + setting)
			same(t, describe(s.Routes), "")
			mentions(t, faults, want)
		})
	}
}

func TestFaultInAGuardedPathClosesTheRouteAboveIt(t *testing.T) {
	const labels = "proxy.aliases=wiki,wiki/Admin,other;proxy.other.port=81;proxy.wiki/Admin" + allow
	same(t, describe(readClean(t, labels).Routes), "wiki http :80, wiki/Admin http :80 [10.0.0.0/8], other http :81")
	s, faults := read(labels + ",10.0.0")
	same(t, describe(s.Routes), "other http :81")
	mentions(t, faults, "would serve wiki/Admin without its guard")
}

func TestFaultInAGuardedHostClosesItsShortAlias(t *testing.T) {
	for _, guarded := range []string{"wiki.example.com", "wiki.example.com/admin"} {
		s, faults := read("proxy.aliases=wiki,other," + guarded + ";proxy." + guarded + allow + ",10.0.0")
		same(t, describe(s.Routes), "other http :80")
		mentions(t, faults, "route wiki would serve "+guarded+" without its guard")
	}
}

func TestTrustedHeadersAreRead(t *testing.T) {
	load := func(text string) (Server, Faults) { return LoadServer(write(t, t.TempDir(), "d.yaml", text)) }
	const proxies = "trusted_proxies: 10.0.0.1\n"
	s, faults := load(proxies + "trusted_headers: [x-forwarded-prefix, X-Forwarded-For, Remote-User]")
	same(t, s.Edge.TrustedHeaders, []string{"X-Forwarded-Prefix", "Remote-User"})
	same(t, faults.HasErrors(), false)
	mentions(t, faults, "writes X-Forwarded-For itself")
	for text, want := range map[string]string{
		"trusted_headers: X-Forwarded-User":          "no proxy is trusted",
		proxies + "trusted_headers: X-Forwarded-*":   "no wildcards",
		proxies + "trusted_headers: content-length":  "a part of HTTP itself",
		proxies + "trusted_headers: ['X-User: ann']": "not a header's name",
	} {
		_, faults := load(text)
		mentions(t, faults, want)
	}
}
