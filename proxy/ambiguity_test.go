package proxy

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"dormouse/config"
)

const basicAuth = "middlewares: {basic_auth: {users: '" + alice + "'}}"

// alsoAt returns another route to the rig's service. The app is reached as by the rig's own route.
func (r *rig) alsoAt(alias string, settings ...string) Route {
	r.Helper()
	route := r.Route
	route.Route = r.labelled(alias, settings...)
	return route
}

// visitByHTTP2 is like visit. It writes the frames itself, since a client library would mend or refuse most bad targets.
func (r *rig) visitByHTTP2(host, target string, headers ...string) response {
	r.Helper()
	c := r.raw(http2.ClientPreface)
	defer c.conn.Close()
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, header := range append([]string{":method: GET", ":scheme: http", ":authority: " + host, ":path: " + target}, headers...) {
		name, value, _ := strings.Cut(header, ": ")
		r.check(encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
	}
	framer := http2.NewFramer(c.conn, c)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	r.check(framer.WriteSettings())
	r.check(framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: true}))

	var got response
	for ended := false; !ended; {
		frame, err := framer.ReadFrame()
		r.check(err)
		switch frame := frame.(type) {
		case *http2.MetaHeadersFrame:
			got.status, _ = strconv.Atoi(frame.PseudoValue("status"))
			ended = frame.StreamEnded()
		case *http2.DataFrame:
			got.body += string(frame.Data())
			ended = frame.StreamEnded()
		case *http2.RSTStreamFrame:
			return response{body: frame.ErrCode.String()}
		}
	}
	return got
}

// wantStatus sends a target as it is written, by both versions of HTTP.
func (r *rig) wantStatus(status int, host, target string) {
	r.Helper()
	for version, got := range map[string]response{"HTTP/1.1": r.visit(host, target), "HTTP/2": r.visitByHTTP2(host, target)} {
		if got.status != status {
			r.Errorf("%s %q of %q: got %d %q, want %d", version, target, host, got.status, got.body, status)
		}
	}
}

func TestTargetThatMayMeanAGuardedPathIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, httpApp(echoRequest))
	r.publish(r.Route, r.alsoAt("app/admin", basicAuth), r.alsoAt("app/a/b", basicAuth))
	for _, target := range []string{
		"/admin#x", "/admin#", "/admin/#x", "/a/b#/c",
		"/admin%23x", "/admin%3Fx", "/admin%00", "/admin%00.png", "/admin%0A", "/admin%0D%0AX", "/ad%09min",
		"/admin.", "/admin%20", "/admin.%20./x", "/%20admin", "/admin\xa0", "/admin%C2%A0", "/%EF%BB%BFadmin", "/admin::$INDEX_ALLOCATION/x",
		"//host/admin", "///host/admin", `/\host/admin`, "//user;x@host/admin", "/%2Fhost/admin",
		"/%2561dmin", "/%252561dmin", "/x/%252e%252e/admin", "/a%252Fb", "/x/..%20/admin", "/x/.%09./admin", "/x/..%00/admin",
		"/adm%C4%B1n", "/%EF%BD%81dmin", "/x/%EF%BC%8E%EF%BC%8E/admin",
	} {
		r.wantStatus(http.StatusBadRequest, "app.test", target)
	}
	r.wantUntouched()
}

func TestTargetThatMeansNoOtherRouteArrivesUnchanged(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, httpApp(echoRequest))
	r.publish(r.Route, r.alsoAt("app/admin", basicAuth), r.alsoAt("app/api"))
	for _, target := range []string{
		"/api/v4/projects/group%2Fproject/repository/files/docs%2Fadmin%2F.gitignore", "/@scope%2fname", "/@admin%2fname/-/name-1.0.tgz",
		"/x//admin", "/x/admin", "/web/2020/http://example.com/admin", "/cart;jsessionid=1", "/x;a=b/admin", "/administrator", "/admin.css",
		"/100%25", "/a%2520b", "/a%23b%3Fc", "/line%0Abreak", "/wiki/Why%3F.", "/wiki/Inc.", "/compare/a...b", "/...", "/.well-known/x",
		"/%B2%E2/admin", "/caf%C3%A9", "/my%20admin", `/a\b`, "/?next=/../admin", "//",
	} {
		r.want(r.visit("app.test", target), 200, "GET "+target+" ")
		r.want(r.visitByHTTP2("app.test", target), 200, "GET "+target+" ")
	}
}

func TestOpenPathOfAGuardedHostHasOneSpelling(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, httpApp(echoRequest), with(basicAuth))
	r.publish(r.Route, r.alsoAt("app/health"), r.alsoAt("app/files", "strip_prefix: true"), r.alsoAt("app/same", basicAuth))
	for target, status := range map[string]int{
		"/health/X%41": 200, "/HEALTH": 400, "/%68ealth": 400,
		"/FILES/x": 200, // the app is not sent the prefix
		"/SAME":    401, // either reading has the same guard
	} {
		r.wantStatus(status, "app.test", target)
	}
}

func TestWhatFollowsAStrippedPrefixIsReadAsAWholeTarget(t *testing.T) {
	t.Parallel()
	const strip = "strip_prefix: true"
	r := newRig(t, config.HTTP, httpApp(echoRequest))
	r.publish(r.alsoAt("app/wiki", strip), r.alsoAt("app/wiki/admin", strip, basicAuth))
	r.wantStatus(http.StatusBadRequest, "app.test", "/wiki//host/admin")
	r.wantStatus(http.StatusOK, "app.test", "/wiki/host/admin")
}

func TestAuthServerAndAppReadATargetAlike(t *testing.T) {
	t.Parallel()
	server := authServer(t, func(w http.ResponseWriter, req *http.Request) {
		w.WriteHeader(http.StatusForbidden)
		fmt.Fprint(w, req.Header.Get("X-Forwarded-Host"), " ", req.Header.Get("X-Original-Url"))
	})
	r := newRig(t, config.HTTP, httpApp(echoRequest), with("middlewares: {forward_auth: {address: '"+server+"/'}}"))
	for _, target := range []string{"/public/../admin", "/public/%2e%2e/admin", "/public/..;/admin", "/admin#.css"} {
		r.wantStatus(http.StatusBadRequest, "app.test", target)
	}
	for host, want := range map[string]string{"APP.Test.": "app.test", "app.test.:81": "app.test:81", "app.test:": "app.test", "app.test:080": "app.test"} {
		r.want(r.visit(host, "/a%2Fb"), 403, want+" http://"+want+"/a%2Fb")
	}
}

func TestAuthServersRuleForAPathCoversItsOtherSpellings(t *testing.T) {
	t.Parallel()
	var calls atomic.Int32
	server := authServer(t, func(w http.ResponseWriter, req *http.Request) {
		calls.Add(1)
		if strings.HasPrefix(req.Header.Get("X-Forwarded-Uri"), "/admin/") {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	r := newRig(t, config.HTTP, httpApp(echoRequest), with("middlewares: {forward_auth: {address: '"+server+"/'}}"))
	for _, target := range []string{"/admin/x", "//admin/x", "/%61dmin/x", "/admin%2Fx", "/admin;a/x", `/admin\x`, "/;a/admin/"} {
		r.wantStatus(http.StatusForbidden, "app.test", target)
	}
	r.wantUntouched()

	r.wake()
	for target, want := range map[string]int32{"/a/": 1, "/caf%c3%a9/(a%20b)?c=%61//": 1, "/group%2Fproject": 2} {
		calls.Store(0)
		r.want(r.visit("app.test", target), 200, "GET "+target+" ")
		equal(t, calls.Load(), want)
	}
}

func TestTargetThatIsNoPathIsRefusedOnEveryRoute(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, httpApp(echoRequest), with("middlewares: {request: {add_prefix: /public}}"))
	for _, line := range []string{"GET http:admin", "GET x:../admin", "GET *", "CONNECT app.test:80"} {
		equal(t, line+fmt.Sprint(r.raw(line+" HTTP/1.1\r\nHost: app.test\r\n\r\n").readResponse("GET").status), line+"400")
	}
	r.wantUntouched()
	r.want(r.raw("OPTIONS * HTTP/1.1\r\nHost: app.test\r\n\r\n").readResponse("OPTIONS"), 200, "OPTIONS * ")
	r.want(r.visit("other.test", "http://app.test"), 200, "GET /public ")
}

func TestHostWithTwoReadingsIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, httpApp(func(w http.ResponseWriter, req *http.Request) { _, _ = io.WriteString(w, req.Host) }))
	r.publish(r.Route, r.alsoAt("app.example.com", basicAuth))
	for _, host := range []string{
		"app.example.com:80:80", "app.example.com..", "app..example.com", "app.example.com,x", "app.example.com;x", "app.ex%61mple.com",
		"app.test:1,app.example.com", "app.test/public?", "app.test#", "app.example.com x", "app.ex\u0430mple.com",
	} {
		r.wantStatus(http.StatusBadRequest, host, "/")
	}
	equal(t, r.visitByHTTP2("app.test", "/", "host: app.example.com").status, http.StatusBadRequest)
	r.wantUntouched()

	r.wantStatus(http.StatusUnauthorized, "APP.example.com.:8080", "/")
	r.wantStatus(http.StatusNotFound, "[::1]:80", "/")
	r.want(r.visitByHTTP2("app.my_lan", "/", "host: app.my_lan"), 200, "app.my_lan")
}

func TestHeaderCannotReplaceAPathThatMatters(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, echoHeaders("X-Original-Url", "X-Rewrite-Url", "X_rewrite_url"))
	headers := []string{"X-Original-URL: /admin", "X-Rewrite-URL: /admin", "X_Rewrite_URL: /admin"}
	r.want(r.get("/", headers...), 200, "[/admin][/admin][/admin]") // an auth server behind us needs them
	r.publish(r.Route, r.alsoAt("app/admin", "middlewares: {cidr_whitelist: {allow: 127.0.0.2}}"))
	r.want(r.get("/", headers...), 200, "[][][]")
}
