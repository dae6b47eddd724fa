package proxy

import (
	"fmt"
	"net/http"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
)

func TestRequestHeadersAreChanged(t *testing.T) {
	eachProtocol(t, func(w http.ResponseWriter, req *http.Request) {
		h := req.Header
		fmt.Fprint(w, req.Host, h["X-Set"], h["X_set"], h["X-Add"], h["X-Hide"], h["X_hide"], h["User-Agent"], h["X-Forwarded-For"], h["X-Forwarded-Proto"])
	}, func(r *rig) {
		got := r.get("/", "X-Set: old", "X_Set: old", "X-Add: old", "X-Hide: old", "X_Hide: old", firefox)
		r.want(got, 200, "inner.test[new] [] [old new] [] [] [] [] [https]")
	}, with("middlewares:", "  request:",
		"    set_headers: {x-set: new, Host: inner.test, X-Forwarded-Proto: https}",
		"    add_headers: {X-Add: new}",
		"    hide_headers: [x-hide, User-Agent, X-Forwarded-For]"))
}

func TestVariablesAreFilledInAndStayOnOneLine(t *testing.T) {
	r := newRig(t, config.HTTP, echoHeaders("A", "B", "C"), with("middlewares:", "  request:", "    set_headers:",
		"      A: $req_method $req_scheme $req_host $req_port $req_addr $remote_host $upstream_name",
		"      B: $req_path $req_query $req_uri $req_url",
		"      C: $header(x-from)-$arg(q) costs $5"))
	got := r.raw("GET /a%0D%0Ab?q=%0Ac HTTP/1.1\r\nHost: app.test:81\r\nX-From: $req_host\r\n\r\n").readResponse("GET")
	r.want(got, 200, "[GET http app.test 81 app.test:81 127.0.0.1 app]"+
		"[/ab q=%0Ac /a%0D%0Ab?q=%0Ac http://app.test:81/a%0D%0Ab?q=%0Ac][$req_host-c costs $5]")
}

func TestResponseHeadersAreChanged(t *testing.T) {
	eachProtocol(t, func(w http.ResponseWriter, _ *http.Request) {
		for _, name := range []string{"X-Set", "X-Add", "Server"} {
			w.Header().Set(name, "old")
		}
	}, func(r *rig) {
		h := r.get("/").header
		equal(r, fmt.Sprint(h["X-Set"], h["X-Add"], h["Server"], h["Date"]), "[new] [old new] [] []")
	}, with("middlewares: {response: {set_headers: {X-Set: new}, add_headers: {X-Add: new}, hide_headers: [Server, Date]}}"))
}

func TestResponseChangesDoNotBreakTheLoadingPage(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), noGrace,
		with("middlewares: {response: {set_headers: {X-Frame-Options: DENY, Cache-Control: max-age=3600, Content-Security-Policy: script-src 'self'}}}"))
	release := r.block(fake.Start)
	got := r.get("/", navigate)
	r.wantLoadingPage(got)
	wantText(t, got.header.Get("Content-Security-Policy"), "nonce-")
	equal(t, got.header.Get("X-Frame-Options"), "DENY")
	release()
	equal(t, r.get("/").header.Get("Cache-Control"), "max-age=3600")
}
