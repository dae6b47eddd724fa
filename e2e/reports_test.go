package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/s3server"
)

func lacks(t *testing.T, text, part string) {
	t.Helper()
	if strings.Contains(text, part) {
		t.Errorf("%q is in:\n%s", part, text)
	}
}

func TestCheckAndStatusShowGuards(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+noWarm+"route: {path: '/t/{tenant}', middlewares: {rate_limit: {average: 5}}}")
	l.SetSettings(`
services:
  site:
    command: [never-started]
    routes:
      open: {port: 1, middlewares: {real_ip: {from: 10.0.0.1}}}
      site: {port: 1, middlewares: {forward_auth: {route: open}, cidr_whitelist: {allow: 10.0.0.0/8}}}
routes:
  nas: {host: 127.0.0.1, port: 1, middlewares: {cidr_blacklist: {deny: 10.0.0.0/8}}}
`)
	l.Serve()
	for _, report := range []string{l.Do("check"), l.Do("status")} {
		contains(t, report, "site.* [cidr_whitelist forward_auth]", "nas.* [cidr_blacklist]", "{tenant} [rate_limit]", "open.*")
		lacks(t, report, "open.* [")
	}
}

func TestReportsFollowATenantIntoItsSinkAndBack(t *testing.T) {
	t.Parallel()
	s3 := s3server.Start(t)
	l := onS3(t, s3)
	l.Serve()
	l.Claim("acme")
	contains(t, l.Do("tenant", "list"), "never")
	want(t, l.put("acme", "note", "x"), ok(""))

	s3.SetDown(true)
	l.refused("acme/release", http.StatusServiceUnavailable, "sink_unavailable")
	l.AwaitLog("an operator asked for its release")
	contains(t, l.Do("status"), "warning: the sink of notes lacks the latest state of 1 tenant: ")
	next := l.successor()
	next.AwaitLog("cannot read a pool's sink")
	contains(t, next.Do("status"), "warning: the sink of notes cannot be read")

	s3.SetDown(false)
	l.Sync("acme")
	l.AwaitLog("1 path changed")
	lacks(t, l.Do("status"), "the sink of")
	want(t, l.Stop(syscall.SIGTERM), nil)

	want(t, next.Stop(syscall.SIGTERM), nil)
	next.Serve()
	testenv.Eventually(t, "the tenant is found", func() bool { return strings.Contains(next.Do("tenant", "list"), "acme") })
	contains(t, next.Do("tenant", "list"), "in the sink")
	contains(t, next.Do("tenant", "claim", "acme"), "s ago")
	next.AwaitLog(": 1 path, ")
	next.Do("tenant", "delete", "acme")
	contains(t, next.Do("tenant", "claim", "acme"), "never")
}

func TestFailedClaimShowsItsOutputToTheOperatorAlone(t *testing.T) {
	say := fmt.Sprintf(`say, %q, "no \e[2Jlicence\n", "3"`, strings.Repeat("banner\n", 100))
	for name, workload := range map[string]func(*testing.T) string{
		"container": func(t *testing.T) string { t.Helper(); return onDocker(t) + "command: [" + say + "]\n" },
		"process": func(t *testing.T) string {
			t.Helper()
			return fmt.Sprintf("provider: process\ncommand: [%q, %s]\n", suite.App(t), say)
		},
		"hook": func(t *testing.T) string {
			t.Helper()
			return asProcess(t) + fmt.Sprintf("hooks: {post_claim: [{command: [%q, %s]}]}\n", suite.App(t), say)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := newTenantServer(t, workload(t)+noWarm+"route: {path: '/t/{tenant}', tenants: any}\nsleep: {show_details: true}")
			l.Serve()
			out, succeeded := l.Try("tenant", "claim", "acme")
			want(t, succeeded, false)
			contains(t, out, "exited with code 3", "Its last output:\n", "  banner\n")
			want(t, strings.Count(out, "\n"), 22)
			if name != "container" { // whose two streams reach its log in either order
				contains(t, out, "\n  no  [2Jlicence\n")
			}

			visitor := l.Request(http.MethodGet, "any", "/t/globex/", "")
			want(t, visitor.Status, http.StatusBadGateway)
			for _, text := range []string{visitor.Body, l.Output(), l.API(http.MethodGet, "/api/v1/activity", "").Body} {
				lacks(t, text, "banner")
			}
		})
	}
}

func TestSleepOnRequestTellsTheMemoryFreedByAContainer(t *testing.T) {
	h := newHost(t, "")
	name := h.app("app", "proxy.stop_method=kill")
	h.Serve().AwaitState(name, "napping")
	h.serves("app")
	testenv.Eventually(t, "it sleeps", func() bool { _, slept := h.Try("sleep", name); return slept })
	contains(t, h.Do("status", name), "Memory freed")
}

func TestSleepOnRequestTellsTheMemoryFreedByAProcess(t *testing.T) {
	t.Parallel()
	s := processServer(t, "stop_method: kill")
	s.Do("wake", "site")
	s.Do("sleep", "site")
	contains(t, s.Do("status", "site"), "Memory freed")
}

func TestCommandsSpeakOfATenantAsItsOperatorDoes(t *testing.T) {
	t.Parallel()
	l := newTenantServer(t, asProcess(t)+byHost)
	l.Serve()
	l.Claim("acme")
	contains(t, l.Do("status", "acme@notes"), "its claim")
	l.fails([]string{"status", "acme"}, `as "acme@notes" is`)
	l.fails([]string{"tenant", "list", "acme"}, "write it as")
	want(t, l.Do("tenant", "exec", "acme", "--timeout", "1d", "--", suite.App(t), "say", "done"), "done")
}

func TestCheckNamesTheContainerThatWantsAMissingListener(t *testing.T) {
	h := newHost(t, "")
	name := h.app("vault", "proxy.vault.sni=vault.example.com proxy.vault.port=8200")
	out, _ := h.Try("check")
	contains(t, out, "error: "+name+": label proxy.aliases: route vault has no HTTPS listener")
}
