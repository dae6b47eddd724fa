package proxy

import (
	"context"
	"fmt"
	"net/http"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/watcher"
)

const prefix = "/t/acme"

func underPrefix(r *rig) { r.Prefix = prefix }

// refusing is a service that gives no lease.
type refusing struct {
	Service
	err error
}

func (s refusing) Lease(context.Context, *config.Route) (watcher.Lease, error) {
	return watcher.Lease{}, s.err
}

func TestMostExactRouteWins(t *testing.T) {
	named := func(alias, name string) *Route {
		return &Route{Route: &config.Route{Alias: alias, Scheme: config.HTTP}, Service: refusing{err: &Refusal{Status: 418, Detail: name}}}
	}
	r := newRig(t, config.HTTP, neverListens, func(r *rig) {
		r.resolve = func(host string, req *http.Request, anyHost bool) *Route {
			switch {
			case anyHost && req.Header["X-Tenant"] != nil:
				return named("", "any host")
			case !anyHost && (host == "app.exact" || host == "app.bound"):
				return named("", "host-bound")
			}
			return nil
		}
	})
	r.publish(*named("app.exact", "exact"), *named("app", "first label"))
	for host, want := range map[string]string{"app.exact": "exact", "App.Bound.:80": "host-bound", "app.other": "first label", "other": "any host"} {
		req := r.request("GET", "/", nil, "X-Tenant: acme")
		req.Host = host
		r.want(r.do(req), 418, want+"\n")
	}
	equal(t, r.raw("GET / HTTP/1.1\r\nHost: other\r\n\r\n").readResponse("GET").status, 404)
}

func TestRefusalIsAPageForBrowsersAndJSONForPrograms(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens)
	r.Service = refusing{err: fmt.Errorf("claim: %w", &Refusal{
		Status: 410, Title: "Over", Detail: "It lasted <long>.", RetryAfter: 1500 * time.Millisecond, JSON: []byte(`{"code":"over"}`),
	})}
	r.publish(r.Route)

	program, browser := r.get("/"), r.get("/", navigate)
	r.want(program, 410, `{"code":"over"}`)
	equal(t, program.header.Get("Content-Type"), "application/json")
	wantText(t, browser.header.Get("Content-Type")+browser.body, "text/html", "Over", "It lasted &lt;long&gt;.")
	for _, got := range []response{program, browser} {
		equal(t, []any{got.status, got.header.Get("Retry-After"), got.header.Get("Cache-Control")}, []any{410, "2", "no-store"})
	}
}

func TestPrefixAloneIsStripped(t *testing.T) {
	for _, scheme := range []config.Scheme{config.HTTP, config.H2C} {
		r := newRig(t, scheme, httpApp(echoRequest), underPrefix)
		targets := map[string]string{prefix: "/", prefix + "?a": "/?a", `/t/%61cme/a%2F"`: `/a%2F"`, "/%74/acme": "/"}
		for _, rest := range []string{"/", "/*", prefix, "/..b/.c//d", "//double", "//a%2fb", "/a%2Fb%2f", "/%41%7e", "/a|b^{c}\"", "/é", "/?", "/?%zz;b"} {
			targets[prefix+rest] = rest
		}
		for target, want := range targets {
			r.want(r.raw("GET "+target+" HTTP/1.1\r\nHost: app.test\r\n\r\n").readResponse("GET"), 200, "GET "+want+" ")
		}
	}
}

func TestForwardedPrefixIsOursAlone(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(func(w http.ResponseWriter, req *http.Request) {
		fmt.Fprint(w, req.Header["X-Forwarded-Prefix"], req.Header["X_forwarded_prefix"])
	}), underPrefix)
	for _, header := range []string{"X-Forwarded-Prefix: /t/other", "x_forwarded_prefix: /t/other", "Connection: X-Forwarded-Prefix"} {
		r.want(r.get(prefix+"/", header), 200, "[/t/acme] []")
	}
}

func TestBrowserIsSentBelowThePrefixBeforeAnythingWakes(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens, underPrefix)
	got := r.raw("GET " + prefix + "?a=%2f HTTP/1.1\r\nHost: app.test\r\n" + navigate + "\r\n\r\n").readResponse("GET")
	equal(t, []any{got.status, got.header.Get("Location")}, []any{308, prefix + "/?a=%2f"})
	r.wantUntouched()
}

func TestLoadingPageAndItsEventsStayUnderThePrefix(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), underPrefix, noGrace)
	release := r.block(fake.Start)
	for path, next := range map[string]string{"/page": "", "/$dormouse/loading": prefix + "/", "/$godoxy/loading": prefix + "/"} {
		got := r.get(prefix+path, navigate)
		r.wantLoadingPage(got)
		wantText(t, got.body, `"`+prefix+eventsPath+`"`, `data-next="`+next+`"`)
	}
	next := r.follow(prefix + eventsPath)
	equal(t, next(1), "starting")
	release()
	equal(t, next(toTheEnd), "container_woke waiting_ready ready")
}

func TestResolvedRoutesShareOneGuardChain(t *testing.T) {
	routes, settings := New(Options{}).table.Load(), &config.Route{Scheme: config.HTTP}
	first := routes.chainOf(&Route{Route: settings})
	equal(t, routes.chainOf(&Route{Route: settings}) == first, true)
	equal(t, routes.chainOf(&Route{Route: settings, RoutingHeader: "X-Tenant"}) == first, false)
	for range 2 * maxResolvedChains {
		routes.chainOf(&Route{Route: new(*settings)})
	}
	equal(t, routes.resolvedChains.Size() <= maxResolvedChains, true)
}
