package e2e

import (
	"context"
	"flag"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"dormouse/internal/testenv"
)

var screenshots = flag.String("screenshots", "", "a directory to save pictures of the pages in")

type browser struct {
	t   *testing.T
	ctx context.Context
}

// newBrowser starts a Chromium that finds *.example.com on loopback, and nothing else anywhere.
func newBrowser(t *testing.T) *browser {
	t.Helper()
	ctx, cancel := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Program(t, "chromium")), chromedp.NoSandbox, chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP *.example.com 127.0.0.1, MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return &browser{t, ctx}
}

func urlOf(s *testenv.Server, host, rest string) string {
	_, port, _ := net.SplitHostPort(s.HTTP)
	return "http://" + host + ":" + port + rest
}

func (b *browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	testenv.Check(b.t, chromedp.Do(b.ctx, actions...))
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
}

func (b *browser) try(expression string) (string, error) {
	return chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
}

// eval fails the test if the expression throws.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	result, err := b.try(expression)
	if err != nil {
		b.t.Fatalf("%s: %v", expression, err)
	}
	return result
}

// await asks until it gets a result with text in it. A page that is being
// replaced or drawn may throw meanwhile, so only the last error is told.
func (b *browser) await(expression, text string) (result string) {
	b.t.Helper()
	var err error
	defer func() {
		if !strings.Contains(result, text) {
			b.t.Logf("it last gave %q, %v", result, err)
		}
	}()
	testenv.Eventually(b.t, expression+" gives "+text, func() bool {
		result, err = b.try(expression)
		return strings.Contains(result, text)
	})
	return result
}

func (b *browser) until(condition string) {
	b.t.Helper()
	b.await("!!("+condition+")", "true")
}

// shows waits for the page to hold text, and returns all that it holds.
func (b *browser) shows(text string) string {
	b.t.Helper()
	return b.await("document.body.innerText", text)
}

// fits checks the page on a desktop and a phone, in light and dark.
func (b *browser) fits(name string) {
	b.t.Helper()
	backgrounds := map[string]bool{}
	for device, size := range map[string][2]int64{"desktop": {900, 680}, "phone": {340, 680}} {
		for _, scheme := range []string{"light", "dark"} {
			_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
				Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
			})
			testenv.Check(b.t, err)
			b.do(chromedp.EmulateViewport(size[0], size[1], chromedp.EmulateScale(1.5)))
			want(b.t, b.eval("document.documentElement.scrollWidth <= innerWidth"), "true")
			backgrounds[b.eval("getComputedStyle(document.body).backgroundColor")] = true
			if *screenshots != "" {
				picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
				testenv.Check(b.t, err)
				testenv.Check(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+device+"-"+scheme+".png"), picture, 0o600))
			}
		}
	}
	want(b.t, len(backgrounds), 2)
}

func TestChromiumWakesNginx(t *testing.T) {
	h := newHost(t, "")
	b := newBrowser(t)
	name := h.create("wiki", "proxy.aliases=wiki proxy.loading_page_after=1ms", nginxImage(t))
	h.Serve()
	url := urlOf(h.Server, "wiki.example.com", "/?q=a%20b&r=%2F#part")
	b.open(url)
	b.shows("Served by nginx")
	want(t, b.eval("document.title"), "Wiki with its script")
	want(t, b.eval("location.href"), url)
	h.AwaitMetric(`requests_total{service=%q,status="503"} 1`, name) // the loading page
}

func TestLoadingPageStaysUntilTheAppAnswers(t *testing.T) {
	// Browsers describe a navigation in other words where the origin is not secure.
	for _, host := range []string{"site.example.com", "site.localhost"} {
		for _, scripts := range []bool{true, false} {
			t.Run(host+map[bool]string{false: " without scripts"}[scripts], func(t *testing.T) {
				t.Parallel()
				b, dir := newBrowser(t), t.TempDir()
				s := processServer(t, "", "-gate", filepath.Join(dir, "open"))
				_, err := chromedp.Call(b.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: !scripts})
				testenv.Check(t, err)

				url := urlOf(s, host, "/a%2Fb?c=d#e")
				b.open(url)
				contains(t, b.shows("Waiting for it to answer"), "Waking up", host, "Starting")
				writeFile(t, dir, "open", "")
				b.shows("GET /a%2Fb?c=d")
				if !scripts {
					url = strings.TrimSuffix(url, "#e") // only a script can see it
				}
				want(t, b.eval("location.href"), url)
			})
		}
	}
}

func TestLoadingPageShowsProgressAndFitsEveryScreen(t *testing.T) {
	t.Parallel()
	b, gate := newBrowser(t), filepath.Join(t.TempDir(), "open")
	s := processServer(t, "", "-boot", "3s", "-gate", gate)
	writeFile(t, "", gate, "")
	s.Do("wake", "site")
	s.Do("sleep", "site")
	testenv.Check(t, os.Remove(gate))

	b.open(urlOf(s, "site.example.com", "/"))
	b.shows("Usually takes about")
	b.until(`bar.ariaValueNow > 30 && parseFloat(getComputedStyle(bar, "::before").width) > bar.clientWidth * 0.3`)
	want(t, b.eval(`performance.getEntriesByType("resource").filter(r => !r.name.endsWith("wake-events")).length`), "0")
	b.fits("loading")
}

func TestFailureIsShownWithARetryButton(t *testing.T) {
	t.Parallel()
	b, dir := newBrowser(t), t.TempDir()
	s := processServer(t, "", "-gate", filepath.Join(dir, "open"), "-exit-once", filepath.Join(dir, "failed"))
	url := urlOf(s, "site.example.com", "/page#part")
	b.open(url)
	b.shows("Waiting for it to answer")
	testenv.Eventually(t, "the page follows the wake", func() bool { return strings.Contains(s.Do("status"), "1 held") })
	writeFile(t, dir, "open", "")

	if page := b.shows("It did not wake up"); strings.Contains(page, "code") {
		t.Errorf("the page tells too much:\n%s", page)
	}
	want(t, b.eval("document.activeElement.innerText"), "Try again")
	b.fits("failed")
	b.do(chromedp.Click(chromedp.CSS("#retry")))
	b.shows("GET /page")
	want(t, b.eval("location.href"), url)
}
