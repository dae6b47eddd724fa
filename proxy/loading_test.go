package proxy

import (
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/watcher"
)

const (
	navigate = "Sec-Fetch-Mode: navigate"
	firefox  = "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"
)

func noGrace(r *rig) { r.Sleep.LoadingPageAfter = 0 }

func wantText(tb testing.TB, body string, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if !strings.Contains(body, part) {
			tb.Fatalf("no %q in:\n%s", part, body)
		}
	}
}

func (r *rig) wantLoadingPage(got response) {
	r.Helper()
	wantText(r, got.body, `data-state="waking">`, "app.test")
	equal(r, got.status, 503)
	equal(r, got.header.Get("Cache-Control"), "no-store")
}

func (r *rig) awaitSteps(n int) {
	r.Helper()
	testenv.Eventually(r, "the wake is under way", func() bool { return len(r.service.Progress().Steps) == n })
}

func TestOnlyANavigatingBrowserSeesTheLoadingPage(t *testing.T) {
	for name, c := range map[string]struct {
		method  string
		headers []string
		page    bool
	}{
		"navigation":                 {"GET", []string{navigate}, true},
		"navigation over plain HTTP": {"GET", []string{firefox, "Accept: text/html,*/*"}, true},
		"curl":                       {"GET", []string{"User-Agent: curl/8", "Accept: */*"}, false},
		"curl asking for HTML":       {"GET", []string{"User-Agent: curl/8", "Accept: text/html"}, false},
		"API call":                   {"GET", []string{firefox, "Accept: application/json"}, false},
		"script":                     {"GET", []string{firefox, "Accept: */*", "Sec-Fetch-Mode: no-cors"}, false},
		"fetch of HTML":              {"GET", []string{firefox, "Accept: text/html", "Sec-Fetch-Mode: cors"}, false},
		"XMLHttpRequest":             {"GET", []string{firefox, "Accept: text/html", "X-Requested-With: XMLHttpRequest"}, false},
		"prefetch":                   {"GET", []string{navigate, "Sec-Purpose: prefetch"}, false},
		"crawler":                    {"GET", []string{"User-Agent: Mozilla/5.0 (compatible; Bot/1)", "Accept: text/html"}, false},
		"form post":                  {"POST", []string{navigate}, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.HTTP, httpApp(hello), noGrace)
			release := r.block(fake.Start)
			visit := func() response { return r.do(r.request(c.method, "/", nil, c.headers...)) }
			got := background(visit)
			if c.page {
				r.wantLoadingPage(receive(t, got))
				release()
				r.awaitState(watcher.Ready)
				got = background(visit)
			} else {
				r.awaitHeld(1)
				release()
			}
			r.want(receive(t, got), 200, "hello")
		})
	}
}

func TestBrowserIsHeldLikeAnyClient(t *testing.T) {
	for name, option := range map[string]func(*rig){
		"within the grace time": func(r *rig) { r.Sleep.LoadingPageAfter = time.Hour },
		"with no_loading_page":  func(r *rig) { r.Sleep.LoadingPageAfter, r.Sleep.NoLoadingPage = 0, true },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.HTTP, httpApp(hello), option)
			r.want(r.get("/", navigate), 200, "hello")
		})
	}
}

func TestLoadingPageStaysWhileTheAppDoesNotListen(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens, noGrace)
	r.wantLoadingPage(r.get("/", navigate))
	r.awaitSteps(3)
	got := r.get("/", navigate)
	r.wantLoadingPage(got)
	wantText(t, got.body, "<li>Starting</li><li>Up and running</li><li>Waiting for it to answer</li>", `data-next=""`)
}

func TestLoadingPathWakesAndLeadsToTheFrontPage(t *testing.T) {
	for _, path := range []string{"/$dormouse/loading", "/$godoxy/loading"} {
		r := newRig(t, config.HTTP, httpApp(hello))
		r.coldAndAwake(func() {
			got := r.get(path)
			r.wantLoadingPage(got)
			wantText(t, got.body, `data-next="/"`)
			r.awaitState(watcher.Ready)
			r.awaitLeases(0)
		})
	}
}

func TestVisitorsLearnNothingInternalUnlessDetailsAreShown(t *testing.T) {
	for _, shown := range []bool{false, true} {
		for _, c := range []struct{ path, header string }{
			{"/", navigate}, {"/", "Accept: */*"}, {eventsPath, "Accept: */*"},
		} {
			r := newRig(t, config.HTTP, neverListens, func(r *rig) { r.Sleep.ShowDetails, r.Sleep.LoadingPageAfter = shown, time.Hour })
			failure := r.getLater(c.path, c.header)
			r.awaitSteps(3)
			equal(t, strings.Contains(r.get("/$dormouse/loading").body, containerName), shown)
			r.crashDuringWake()
			body := receive(t, failure).body
			equal(t, strings.Contains(body, containerName), shown)
			equal(t, strings.Contains(body, "code 3"), shown)
		}
	}
}

func TestOnlyAFailedGetOffersARetry(t *testing.T) {
	for method, want := range map[string]bool{"GET": true, "POST": false} {
		r := newRig(t, config.HTTP, neverListens, func(r *rig) { r.Sleep.WakeTimeout, r.Sleep.NoLoadingPage = time.Millisecond, true })
		got := r.do(r.request(method, "/", nil, navigate))
		equal(t, got.status, 504)
		equal(t, strings.Contains(got.body, `<a id="retry"`), want)
	}
}
