package e2e

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/performance"
	"github.com/chromedp/chromedp"

	"dormouse/internal/store"
	"dormouse/internal/testenv"
)

// dashboardServer prepares a server with a process of the test app for each
// service, which is a name and the app's flags. Those that run end with the test.
func dashboardServer(t *testing.T, settings string, services ...string) *testenv.Server {
	t.Helper()
	var file strings.Builder
	var woken []string
	port := testenv.FreePort(t) // shared by those that are never woken
	for _, service := range services {
		words := strings.Fields(service)
		if !strings.HasPrefix(service, "idle-") {
			port = testenv.FreePort(t)
			woken = append(woken, words[0])
		}
		fmt.Fprintf(&file, "  %s: {command: [%s], routes: {%[1]s.example.com: {port: %[3]d}}, idle_timeout: 30m}\n",
			words[0], strings.Join(append([]string{suite.App(t)}, words[1:]...), ", "), port)
	}
	s := suite.NewServer(t, settings+"\nservices:\n"+file.String())
	s.Env = []string{"DORMOUSE_DRAIN_TIMEOUT=0", "DORMOUSE_DRAIN_ON_EXIT=true"}
	for _, name := range woken {
		endWithTest(t, s, name)
	}
	return s
}

// dashboardBrowser reaches the admin listener by a name, as that is all that it resolves.
func dashboardBrowser(t *testing.T, link string) *browser {
	t.Helper()
	b := newBrowser(t)
	b.do(chromedp.EmulateViewport(1200, 900))
	b.open(byName(link))
	return b
}

func byName(link string) string {
	return strings.Replace(strings.TrimSpace(link), "127.0.0.1", "admin.example.com", 1)
}

func (b *browser) hasText(selector, text string) {
	b.t.Helper()
	b.until(fmt.Sprintf("document.querySelector(%q).innerText.includes(%q)", selector, text))
}

// rowOf selects the row of a service.
func rowOf(name string) string { return fmt.Sprintf(`.service:has(.act[aria-label$=" %s"])`, name) }

func (b *browser) press(selector, keys string) {
	b.t.Helper()
	b.do(chromedp.SendKeys(chromedp.CSS(selector), keys))
}

func TestDashboardAsksForTheToken(t *testing.T) {
	t.Parallel()
	s := dashboardServer(t, "", "wiki")
	s.Env = append(s.Env, "DORMOUSE_ADMIN_TOKEN=sésame+&#%20")
	s.Serve()
	b := dashboardBrowser(t, "http://"+s.Admin+"/")
	b.shows("Paste the admin token")
	b.fits("sign-in")
	b.press("#token", "wrong\r")
	b.shows("That is not the admin token")
	want(t, b.eval(`document.body.innerHTML.includes("wiki.example.com")`), "false")
	b.eval(`token.value = "sésame+&#%20"`)
	b.press("#token", "\r")
	b.shows("wiki.example.com")

	b.do(chromedp.Reload())
	b.shows("wiki.example.com")
	b.press("#sign-out", "\r")
	b.shows("Paste the admin token")
	want(t, b.eval("sessionStorage.length"), "0")

	b.eval(fmt.Sprintf("location.href = %q", byName(s.Do("dashboard"))))
	b.shows("wiki.example.com")
	want(t, b.eval("location.hash + document.cookie + localStorage.length"), "0")
}

func TestAnotherSiteCannotUseTheDashboard(t *testing.T) {
	t.Parallel()
	s := dashboardServer(t, "", "wiki").Serve()
	b := dashboardBrowser(t, s.Do("dashboard"))
	b.shows("wiki.example.com")

	// In the tab that is signed in.
	admin := byName("http://" + s.Admin)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%s/api/v1/services/wiki/wake"><button>Go</button></form>`, admin)
	}))
	defer other.Close()
	b.open(strings.Replace(other.URL, "127.0.0.1", "other.example.com", 1))
	b.press("button", "\r")
	b.shows("unauthorized")
	contains(t, s.Do("status"), "napping")

	// Not even its own origin can frame it, which is what lets us look into the frame.
	b.open(admin + "/healthz")
	b.eval(`document.body.append(Object.assign(document.createElement("iframe"), {src: "/", onload() { window.framed = !!this.contentDocument }}))`)
	b.until("window.framed !== undefined")
	want(t, b.eval("framed"), "false")
}

func TestDashboardDrivesServicesAndOutlastsARestart(t *testing.T) {
	t.Parallel()
	gate := filepath.Join(t.TempDir(), "open")
	s := dashboardServer(t, "", "notes", "wiki -gate "+gate).Serve()
	b, wiki := dashboardBrowser(t, s.Do("dashboard")), rowOf("wiki")
	b.hasText(wiki, "Asleep")
	b.shows("Everything is asleep")

	b.press(wiki+" .act", "\r")
	b.hasText(wiki, "Waking")
	writeFile(t, "", gate, "")
	b.hasText(wiki, "Sleeps in")
	b.hasText("#activity", "wiki awake after")
	want(t, b.eval("document.activeElement.ariaLabel"), "Sleep wiki")
	b.press(wiki+" .act", " ")
	s.AwaitState("wiki", "napping")
	b.hasText(wiki, "Asleep")
	b.press(wiki+" .name", "\r")
	b.hasText(wiki, "Latest wakes")

	want(t, s.Get("notes.example.com").Status, http.StatusOK)
	b.hasText(rowOf("notes"), "Awake")
	b.shows("1 of 2 asleep")

	want(t, s.Stop(syscall.SIGTERM), nil)
	b.hasText("#connection", "Reconnecting")
	s.Serve()
	b.hasText("#connection", "Live")
	s.Do("sleep", "notes")
	b.shows("Everything is asleep")

	// Asleep, awake and asleep; then the time without a server; then asleep.
	b.do(chromedp.Reload())
	b.until(fmt.Sprintf(`document.querySelector(%q).getAttribute("d").match(/M/g).length === 4`, wiki+" .timeline .down"))
	b.until(fmt.Sprintf(`document.querySelector(%q).getAttribute("d").match(/M/g).length === 1`, wiki+" .bars .up"))
}

func TestDashboardStaysSmallWithAThousandServices(t *testing.T) {
	t.Parallel()
	services := []string{"wiki"}
	for i := range 999 {
		services = append(services, fmt.Sprintf("idle-%03d", i))
	}
	s := dashboardServer(t, "", services...).Serve()
	b := dashboardBrowser(t, s.Do("dashboard"))
	b.shows("1–20 of 1,000")
	want(t, b.eval(`document.querySelectorAll(".service").length`), "20")

	b.eval(`window.first = document.querySelector(".service")`)
	s.Do("wake", "wiki")
	b.shows("999 of 1,000 asleep")
	want(t, b.eval("first.isConnected"), "true")

	b.press("#service-pages button:last-child", "\r")
	b.hasText("#service-list", "idle-020")
	b.press("#service-pages button:last-child", "/")
	want(t, b.eval("document.activeElement.id"), "filter")
	b.eval("filter.select()") // unlike a keyboard, chromedp types a key that the page has taken
	b.press("#filter", "IDLE-99")
	b.until(`document.querySelectorAll(".service").length === 9`)
	b.hasText(rowOf("idle-998"), "Slept")
	b.do(chromedp.Click(chromedp.CSS("[value=awake]")))
	b.shows("No service matches")

	b.do(chromedp.Click(chromedp.CSS("[name=kind]")))
	const keystrokes = 20
	before := b.cpuTime()
	want(t, b.eval(fmt.Sprintf(`Array.from({length: %d}, (_, i) => {
		filter.value = "idle-" + i %% 10
		filter.dispatchEvent(new Event("input"))
		return document.querySelector(".service .name").innerText // which needs the layout
	}).pop()`, keystrokes)), "idle-900")
	t.Log("processor time for a keystroke in the filter, with layout:", (b.cpuTime()-before)/keystrokes)
	t.Log("elements:", b.eval(`document.querySelectorAll("*").length`))
	t.Log("requests:", b.eval(`["services", "history"].map(route => {
		const all = performance.getEntriesByType("resource").filter(r => r.name.includes("v1/" + route))
		return " " + route + " " + Math.max(...all.map(r => r.decodedBodySize)) + " B, median " + all.map(r => r.duration).sort((a, b) => a - b)[all.length >> 1].toFixed(0) + " ms"
	})`))
}

// cpuTime is that of the page's thread, which unlike the clock is not swayed by other tests.
func (b *browser) cpuTime() time.Duration {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, performance.Enable, performance.EnableParams{})
	testenv.Check(b.t, err)
	got, err := chromedp.Call(b.ctx, performance.GetMetrics, cdp.Empty{})
	testenv.Check(b.t, err)
	i := slices.IndexFunc(got.Metrics, func(m *performance.Metric) bool { return m.Name == "ThreadTime" })
	return time.Duration(got.Metrics[i].Value * float64(time.Second))
}

func TestDemoLinksToItsDashboard(t *testing.T) {
	t.Parallel()
	demo := testenv.StartDaemon(t, exec.Command(suite.Dormouse(t), "demo", "--data", t.TempDir(), "--http", fmt.Sprint("127.0.0.1:", testenv.FreePort(t))))
	testenv.Eventually(t, "the demo has begun", func() bool { return strings.Contains(demo.Output(), "Ctrl-C") })
	b := dashboardBrowser(t, regexp.MustCompile(`http\S+#token=\S+`).FindString(demo.Output()))
	b.hasText(rowOf("hello"), "Asleep")
	b.hasText("#pools", "{tenant}.notes.localhost")
	b.fits("demo")
	want(t, demo.Stop(syscall.SIGINT), nil)
}

// writeSampleDay writes an activity log in which the services were used now and then.
func writeSampleDay(t *testing.T, s *testenv.Server, busy map[string]time.Duration) {
	t.Helper()
	var log []store.Activity
	now := time.Now()
	for name, stay := range busy {
		random := rand.New(rand.NewPCG(uint64(stay), 1))
		around := func(d time.Duration) time.Duration { return time.Duration(float64(d) * (0.2 + 1.6*random.Float64())) }
		note := func(at time.Time, event, message string) {
			log = append(log, store.Activity{At: at, Service: name, Type: event, Message: message})
		}
		at := now.Add(-25 * time.Hour)
		note(at, "napping", "stopped")
		for at = at.Add(around(3 * time.Hour)); at.Before(now.Add(-2 * stay)); at = at.Add(around(2 * time.Hour)) {
			note(at, "starting", "starting "+name)
			note(at.Add(300*time.Millisecond+around(stay/4000)), "ready", "ready")
			at = at.Add(around(stay))
			note(at, "napping", "stopped")
		}
	}
	log = append(log, store.Activity{At: now, Service: "cache", Type: "cache_evict_summary", Message: "nothing to evict"})
	slices.SortFunc(log, func(a, b store.Activity) int { return a.At.Compare(b.At) })
	testenv.Check(t, os.MkdirAll(s.Data(), 0o700))
	db, err := store.Open(t.Context(), s.Data(), slog.New(slog.DiscardHandler))
	testenv.Check(t, err)
	defer db.Close()
	testenv.Check(t, db.AppendActivity(t.Context(), log))
}

func TestDashboardShowsEverythingAndFitsEveryScreen(t *testing.T) {
	t.Parallel()
	failed := filepath.Join(t.TempDir(), "failed")
	s := dashboardServer(t, "cache: {capacity: {maxBytes: 8MiB, reserveBytes: 1MiB}}",
		"git -boot 400ms", "grafana -boot 700ms", "photos -exit-once "+failed, "recipes -boot 200ms", "wiki -boot 300ms")
	writeSampleDay(t, s, map[string]time.Duration{
		"git": 50 * time.Minute, "grafana": 12 * time.Minute, "photos": 35 * time.Minute, "recipes": 9 * time.Minute, "wiki": 70 * time.Minute,
	})
	workloads := filepath.Join(s.Dir, "workloads")
	testenv.Check(t, os.Mkdir(workloads, 0o700))
	writeFile(t, workloads, "notes.yaml", fmt.Sprintf(
		"provider: process\ncommand: [%s]\nroute: {host: '{tenant}.notes.example.com', tenants: any}\npool: {min_size: 2, max_size: 8, warm: created}\nsleep: {idle_timeout: 10m}", suite.App(t)))
	s.Serve()
	b := dashboardBrowser(t, s.Do("dashboard"))
	b.hasText("#hours-note", "of the last 24 h")

	for _, name := range []string{"git", "grafana", "recipes", "wiki", "acme.notes", "globex.notes"} {
		want(t, s.Get(name+".example.com").Status, http.StatusOK)
	}
	for _, tenant := range []string{"acme", "globex"} {
		want(t, s.API(http.MethodPut, "/api/v1/tenants/"+tenant+"/files/note", strings.Repeat("z", 2<<20)).Status, http.StatusOK)
		want(t, s.API(http.MethodPost, "/api/v1/tenants/"+tenant+"/sync", "").Status, http.StatusOK)
	}
	s.Do("tenant", "release", "globex")
	for _, name := range []string{"git", "grafana", "recipes"} {
		s.Do("sleep", name)
	}
	b.shows("4 of 6 asleep")
	b.hasText("#pools", "1 claimed")
	b.hasText("#tenant-list li:first-child", "Synced")
	b.hasText("#tenant-list li:first-child", "claimed · awake")
	b.hasText("#cache", "MiB of 8 MiB")
	b.hasText("#cache", "high 90%")
	b.hasText("#activity", "globex@notes released")
	b.saveScreenshots("dashboard", 1200)

	const markup = "<img src>"
	writeFile(t, workloads, "bad.yaml", fmt.Sprintf("image: x\n%q: 1", markup))
	b.press(rowOf("photos")+" .act", "\r")
	b.hasText(rowOf("photos"), "Failed")
	b.hasText(rowOf("photos"), "code")
	b.press(rowOf("wiki")+" .name", "\r")
	b.hasText("#faults", markup)
	want(t, b.eval("document.images.length"), "0")
	b.fits("troubled")
	b.saveScreenshots("troubled", 1200)
	b.saveScreenshots("troubled-narrow", 375)
}

// saveScreenshots saves the whole page at a width, in light and dark, if pictures are wanted.
func (b *browser) saveScreenshots(name string, width int64) {
	b.t.Helper()
	if *screenshots == "" {
		return
	}
	for _, scheme := range []string{"light", "dark"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		})
		testenv.Check(b.t, err)
		b.do(chromedp.EmulateViewport(width, 600))
		picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		testenv.Check(b.t, err)
		testenv.Check(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+scheme+".png"), picture, 0o600))
	}
}
