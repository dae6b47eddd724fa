package proxy

import (
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/watcher"
)

func sleepsSoon(r *rig) { r.Sleep.IdleTimeout = 100 * time.Millisecond }

func TestRobotsAndIconsWakeNothingByDefault(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello))
	r.configure()
	statuses := map[string]int{"/robots.txt": 503, "/favicon.ico?v=2": 404, "/favicon-32x32.png": 404, "/apple-touch-icon-precomposed.png": 404}
	for path, status := range statuses {
		got := r.get(path, navigate)
		equal(t, []any{got.status, got.header.Get("Cache-Control"), got.header.Get("X-Dormouse-State")}, []any{status, "no-store", "asleep"})
	}
	r.wantUntouched()
	r.want(r.get("/docs/robots.txt"), 200, "hello")
	for path := range statuses {
		r.want(r.get(path), 200, "hello")
	}
}

func TestRuleAppliesWhereAllItsConditionsDo(t *testing.T) {
	for request, quiet := range map[string]bool{
		"HEAD /health Uptime-Kuma/2 127.0.0.2": true, "HEAD /app/status/a/b my-gatus 127.0.0.2": true,
		"GET /health Uptime-Kuma/2 127.0.0.2": false, "HEAD /healthy Uptime-Kuma/2 127.0.0.2": false,
		"HEAD /health curl 127.0.0.2": false, "HEAD /health Uptime-Kuma/2 127.0.0.1": false,
	} {
		t.Run(request, func(t *testing.T) {
			r := newRig(t, config.HTTP, httpApp(hello),
				with("quiet: {monitor: {method: head, path: [/health, '*/status/*'], user_agent: [uptime-kuma, Gatus], from: 127.0.0.2, status: 204}}"))
			words := strings.Fields(request)
			got := r.from(words[3]).do(r.request(words[0], words[1], nil, "User-Agent: "+words[2]))
			equal(t, []bool{got.status == 204, r.starts() == 0}, []bool{quiet, quiet})
		})
	}
}

func TestRoutesRuleReplacesTheServers(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), with("quiet: {icons: off, robots: {path: /robots.txt, body: 'Disallow: /'}}"))
	r.configure("quiet: {feeds: {path: '*.rss', status: 304}}")
	r.want(r.get("/robots.txt"), 200, "Disallow: /")
	r.want(r.get("/news.rss"), 304, "")
	r.wantUntouched()
	r.want(r.get("/favicon.ico"), 200, "hello")
}

func TestRulesPathMayBeWrittenWithOrWithoutThePrefix(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), func(r *rig) { r.Alias = "app/api" }, with("quiet: {checks: {path: [/api/health, /ping], body: quiet}}"))
	r.want(r.get("/api/health"), 200, "quiet")
	r.want(r.get("/api/ping"), 200, "quiet")
	r.wantUntouched()
}

func TestUptimeMonitorNeitherWakesNorKeepsAwake(t *testing.T) {
	const monitor = "User-Agent: Uptime-Kuma/2.0"
	r := newRig(t, config.HTTP, httpApp(hello), sleepsSoon, with("quiet: {monitor: {user_agent: uptime-kuma, content_type: application/json, body: '{}'}}"))
	got := r.get("/", monitor)
	r.want(got, 200, "{}")
	equal(t, got.header.Get("Content-Type"), "application/json")
	r.get(eventsPath, monitor)
	r.wantUntouched()

	visitor, err := r.service.Lease(t.Context(), r.Route.Route)
	r.check(err)
	r.want(r.get("/", monitor), 200, "hello")
	visitor.Return()
	testenv.Eventually(t, "it sleeps under the monitor's polls", func() bool {
		equal(t, r.get("/", monitor).status, 200)
		return r.service.Status().State == watcher.Napping
	})
	equal(t, r.starts(), 1)
}

func TestGamesPingWakesNothingButAJoinDoes(t *testing.T) {
	// Minecraft's handshake ends in 1 for a status request, and in 2 for a login.
	const handshake = "\x10\x00\xf9\x05\x09localhost\x63\xdd"
	for scheme, c := range map[config.Scheme]struct {
		app                 app
		pattern, ping, join string
	}{
		config.TCP: {tcpApp(echoBytes), "?? 00 * 01 01 00", handshake + "\x01\x01\x00", handshake + "\x02\x07\x00\x05steve"},
		config.UDP: {udpEcho, "ff ff ff ff 54", "\xff\xff\xff\xffTSource Engine Query\x00", "\xff\xff\xff\xffqconnect"},
	} {
		t.Run(string(scheme), func(t *testing.T) {
			r := newRig(t, scheme, c.app, with("quiet: {ping: {first_bytes: '"+c.pattern+"', reply: 7a 7a}}"))
			client := r.connect()
			r.expect(client.send(c.ping), "zz")
			if scheme == config.TCP { // a UDP client goes on to join from the same port
				client.wantClosed()
				client = r.connect()
			}
			r.wantUntouched()

			client.echo(c.join)
			r.connect().echo(c.ping)
			r.awaitLeases(1) // the player's
		})
	}
}

func TestMonitorsConnectionsDoNotKeepAServiceAwake(t *testing.T) {
	eachStream(t, func(r *rig, _ app) {
		r.expect(r.connect().send("?"), "z")
		r.wantUntouched()

		visitor, err := r.service.Lease(r.Context(), r.Route.Route)
		r.check(err)
		monitor := r.connect().echo("?")
		visitor.Return()
		monitor.conn.Close()
		r.awaitState(watcher.Napping)
	}, sleepsSoon, with("quiet: {monitor: {from: 127.0.0.1, reply: 7a}}"))
}

func TestClientThatWaitsForAGreetingIsNoPing(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.TCP, greeter("220 ready"), with("quiet: {ping: {first_bytes: fe}}"))
	r.expect(r.connect(), "220 ready")
}
