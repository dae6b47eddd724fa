package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"

	"dormouse/internal/testenv"
)

// frontPageAndSleeper serves site/ from an app that is always awake, and site/app from one that wakes once gate exists.
func frontPageAndSleeper(t *testing.T, gate string) *testenv.Server {
	t.Helper()
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/worker.js" {
			w.Header().Set("Content-Type", "text/javascript")
			fmt.Fprint(w, `onfetch = (event) => event.respondWith(fetch(event.request))`)
			return
		}
		fmt.Fprint(w, `<!doctype html><a id=link href=/app/file download=file.txt>front page</a>`)
	}))
	t.Cleanup(front.Close)
	address, err := url.Parse(front.URL)
	testenv.Check(t, err)
	s := suite.NewServer(t, fmt.Sprintf(`routes: {site: {host: 127.0.0.1, port: %s}}
services:
  app: {command: [%q, -gate, %q], loading_page_after: 1ms, routes: {site/app: {port: %d}}}
`, address.Port(), suite.App(t), gate, testenv.FreePort(t)))
	endWithTest(t, s, "app")
	return s.Serve("--drain-timeout", "0")
}

func TestChromiumIsHeldWhereNobodyWouldSeeTheLoadingPage(t *testing.T) {
	// Browsers send Sec-Fetch headers, and run service workers, only where the origin is secure.
	for host, secure := range map[string]bool{"site.localhost": true, "site.example.com": false} {
		t.Run(host, func(t *testing.T) {
			t.Parallel()
			b, dir := newBrowser(t), t.TempDir()
			s := frontPageAndSleeper(t, filepath.Join(dir, "open"))
			b.open(urlOf(s, host, "/"))
			_, err := chromedp.Call(b.ctx, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: dir})
			testenv.Check(t, err)

			b.eval(`link.click()`)
			b.eval(`fetch("/app/part", {headers: {Accept: "text/html"}}).then(r => r.text()).then(text => window.part = text)`)
			b.eval(`document.head.append(Object.assign(document.createElement("link"), {rel: "prefetch", href: "/app/next"}))`)
			held := 3
			if secure {
				b.eval(`document.body.append(Object.assign(document.createElement("iframe"), {id: "frame", src: "/app/framed"}))`)
				b.eval(`navigator.serviceWorker.register("/worker.js", {scope: "/app/offline"}).then(r => window.worker = r)`)
				b.until(`window.worker?.active?.state === "activated"`)
				b.eval(`void (window.tab = open("/app/offline"))`)
				held += 2
			}
			testenv.Eventually(t, fmt.Sprint(held, " are held"), func() bool { return strings.Contains(s.Do("status"), fmt.Sprint(held, " held")) })
			writeFile(t, dir, "open", "")

			testenv.Eventually(t, "the app's file is saved", func() bool {
				saved, _ := os.ReadFile(filepath.Join(dir, "file.txt"))
				return string(saved) == "GET /app/file "
			})
			b.await("window.part", "GET /app/part")
			if secure {
				b.await("frame.contentDocument.body.innerText", "GET /app/framed")
				b.await("tab.document.body.innerText", "GET /app/offline")
			}
			if metrics := s.API(http.MethodGet, "/metrics", "").Body; !strings.Contains(metrics, `status="200"`) || strings.Contains(metrics, `status="503"`) {
				t.Errorf("a loading page was sent:\n%s", metrics)
			}
		})
	}
}

func TestChromiumRefusesToCacheTheLoadingPage(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	s := frontPageAndSleeper(t, filepath.Join(t.TempDir(), "never"))
	b.open(urlOf(s, "site.localhost", "/"))
	b.eval(`Promise.all([caches.open("pages"), fetch("/app/$dormouse/loading")])
		.then(([cache, page]) => cache.put("/app/", page)).then(() => window.outcome = "stored", (error) => window.outcome = error.message)`)
	b.until("window.outcome")
	contains(t, b.eval("outcome"), "Vary")
}

func TestTenantIsProbedUnderItsOwnName(t *testing.T) {
	image := func(t *testing.T) string {
		t.Helper()
		return suite.Image(t, testenv.Image{
			Name: "nginx-sites",
			Copy: map[string]string{"/nginx": testenv.Program(t, "nginx")},
			Write: map[string]string{
				"/etc/passwd": accounts, "/etc/group": "root:x:0:\n", "/var/lib/nginx/.keep": "",
				"/nginx.conf": `daemon off; user root; pid /nginx.pid; events {}
					http {
						access_log off;
						server { listen 80 default_server; return 444; }
						server { listen 80; server_name *.notes.example.com; return 200 $host; }
						server { listen 80; server_name api.example.com; if ($http_x_tenant = "") { return 444; } return 200 $http_x_tenant; }
					}`,
			},
			Changes: []string{`CMD ["/nginx", "-e", "stderr", "-c", "/nginx.conf"]`, "EXPOSE 80"},
		})
	}
	for name, c := range map[string]struct{ route, host, body string }{
		"host":   {"host: '{tenant}.notes.example.com'", "ann.notes.example.com", "ann.notes.example.com"},
		"header": {"header: X-Tenant", "api.example.com", "ann"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testenv.NeedDocker(t)
			l := newTenantServer(t, "image: "+image(t)+"\nroute: {tenants: any, healthcheck: {path: /up}, "+c.route+"}\n")
			l.Serve()
			req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+l.HTTP, nil)
			testenv.Check(t, err)
			req.Host = c.host
			req.Header.Set("X-Tenant", "ann")
			want(t, testenv.Send(req), ok(c.body))
		})
	}
}
