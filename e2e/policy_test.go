package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

func TestLadderRunsItsCourseWhileAJobKeepsAnotherAwake(t *testing.T) {
	h := newHost(t, "")
	sleeps := make(chan string, 100)
	chat := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var posted struct{ Text string }
		if err := json.NewDecoder(r.Body).Decode(&posted); err != nil {
			t.Error(err)
		}
		sleeps <- posted.Text
	}))
	t.Cleanup(chat.Close)
	h.SetSettings(fmt.Sprintf("webhooks: [{url: %q, events: sleep}]", chat.URL))
	isTold := func(text string) {
		t.Helper()
		testenv.Eventually(t, "the webhook is told that "+text, func() bool { return len(sleeps) > 0 })
		want(t, <-sleeps, text)
	}

	dir, image := t.TempDir(), suite.AppImage(t)
	image.Name, image.Copy["/bin/sh"] = "checked", "/bin/sh"
	job := h.create("job", "proxy.aliases=job proxy.idle_timeout=2s proxy.idle_cpu=2%", "--volume", dir+":/gate", "--cpus", "0.2",
		"--entrypoint", "/bin/sh", suite.Image(t, image), "-c", "until test -e /gate/done; do :; done & exec /app")
	ladder := h.app("ladder", "proxy.idle_timeout=1s proxy.stop_after=4s")
	h.Serve()
	h.serves("job")
	h.serves("ladder")

	isTold(ladder + " is asleep (paused)")
	isTold(ladder + " is asleep (stopped)")
	want(t, h.docker.Inspect(t, ladder, "{{.State.Status}} {{.State.ExitCode}}"), "exited 0") // so it took its signal
	contains(t, h.Do("status", ladder), "Memory freed")

	contains(t, h.Do("status", job), "processor use above idle_cpu")
	writeFile(t, dir, "done", "")
	isTold(job + " is asleep (stopped)")
}

func TestStatusSaysWhatWokeItAndWhatKeepsItAwake(t *testing.T) {
	t.Parallel()
	s := processServer(t, "idle_timeout: 1h")
	want(t, s.Request(http.MethodGet, "site", "/robots.txt", "").Status, http.StatusServiceUnavailable)
	s.Request(http.MethodGet, "site", "/feed?token=hush", "")
	s.Request(http.MethodPost, "site", "/ping%1B", "")
	want(t, s.Request(http.MethodGet, "site", "/robots.txt", "").Status, http.StatusOK)
	says := func(text string) {
		t.Helper()
		testenv.Eventually(t, "the status says "+text, func() bool {
			return strings.Contains(strings.Join(strings.Fields(s.Do("status", "site")), " "), text)
		})
	}
	says("Woken by GET /feed from 127.0.0.1 (Go-http-client/1.1) Kept awake by POST /ping\uFFFD from 127.0.0.1")
	go s.Request(http.MethodGet, "site", "/hang", "")
	says("Kept awake by GET /hang from 127.0.0.1 (Go-http-client/1.1), open for")
}

func TestOperatorsOwnPageFollowsTheWake(t *testing.T) {
	t.Parallel()
	b, dir := newBrowser(t), t.TempDir()
	page := writeFile(t, dir, "loading.html", snippets(t, "sleep-policy.md", "html")[0])
	s := processServer(t, "\nloading_page: "+page, "-gate", filepath.Join(dir, "open"))
	url := urlOf(s, "site.example.com", "/a?b#c")
	b.open(url)
	contains(t, b.shows("Waiting for it to answer"), "site.example.com is getting up")
	b.fits("own")
	writeFile(t, dir, "open", "")
	b.shows("GET /a?b")
	want(t, b.eval("location.href"), url)
}
