package proxy

import (
	"net/http"
	"testing"

	"dormouse/config"
)

func echoOrigin() app {
	return echoHeaders("X-Real-Ip", "X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "X-Forwarded-Port")
}

func TestOnlyATrustedProxyIsBelieved(t *testing.T) {
	r := newRig(t, config.HTTP, echoOrigin())
	r.configure("trusted_proxies: 127.0.0.2")
	claims := []string{"X-Forwarded-For: 192.0.2.7", "X-Real-IP: 192.0.2.8", "X-Forwarded-Proto: https", "X-Forwarded-Host: outer.test", "X-Forwarded-Port: 8443"}
	r.want(r.get("/", claims...), 200, "[127.0.0.1][127.0.0.1][http][app.test][80]")
	r.want(r.from("127.0.0.2").get("/", claims...), 200, "[192.0.2.7][192.0.2.7, 127.0.0.2][https][outer.test][8443]")
	r.want(r.get("/", "X-Forwarded-Proto: https"), 200, "[127.0.0.2][127.0.0.2][https][app.test][443]")
}

func TestClientIsTheLastAddressThatIsNotAProxys(t *testing.T) {
	r := newRig(t, config.HTTP, echoHeaders("X-Real-Ip"))
	r.configure("trusted_proxies: [127.0.0.1, 10.0.0.0/8]")
	for list, want := range map[string]string{
		"192.0.2.1, 192.0.2.7, 10.0.0.1":          "192.0.2.7",
		"192.0.2.1\r\nX-Forwarded-For: 192.0.2.7": "192.0.2.7",
		"192.0.2.7\r\nX-Forwarded-For: 10.0.0.1":  "192.0.2.7",
		"10.0.0.2,10.0.0.1":                       "10.0.0.2",
		"192.0.2.7:4711":                          "192.0.2.7",
		"[2001:db8::1]:4711":                      "2001:db8::1",
		"[2001:db8::1]":                           "2001:db8::1",
		"::ffff:192.0.2.7, ::ffff:10.0.0.1":       "192.0.2.7",
		"fe80::1%<script>":                        "fe80::1",
		"192.0.2.1, unknown":                      "",
	} {
		got := r.raw("GET / HTTP/1.1\r\nHost: app.test\r\nX-Forwarded-For: " + list + "\r\n\r\n").readResponse("GET")
		equal(t, list+got.body, list+"["+want+"]")
	}
}

func TestGuardsJudgeTheClientBehindAProxy(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), with("middlewares: {cidr_whitelist: {allow: [192.0.2.7, 127.0.0.2]}}"))
	r.configure("trusted_proxies: 127.0.0.2")
	equal(t, r.get("/", "X-Forwarded-For: 192.0.2.7").status, 403)
	for _, list := range []string{"192.0.2.8", "192.0.2.7, 192.0.2.8", "192.0.2.7, unknown", "192.0.2.7,"} {
		equal(t, r.from("127.0.0.2").get("/", "X-Forwarded-For: "+list).status, 403)
	}
	r.wantUntouched()
	r.want(r.get("/", "X-Forwarded-For: 192.0.2.7"), 200, "hello")
}

func TestRoutesRealIPReplacesTheServersTrust(t *testing.T) {
	r := newRig(t, config.HTTP, echoHeaders("X-Real-Ip", "Cf-Connecting-Ip"), with("middlewares: {real_ip: {from: 127.0.0.3, header: CF-Connecting-IP}}"))
	r.configure("trusted_proxies: 127.0.0.2")
	claims := []string{"X-Forwarded-For: 192.0.2.1", "CF-Connecting-IP: 192.0.2.7"}
	r.want(r.from("127.0.0.2").get("/", claims...), 200, "[127.0.0.2][]")
	r.want(r.from("127.0.0.3").get("/", claims...), 200, "[192.0.2.7][192.0.2.7]")
}

func TestPlainHTTPIsSentOnToHTTPS(t *testing.T) {
	const always, never = "middlewares: {redirect_http: }", "middlewares: {redirect_http: false}"
	for name, c := range map[string]struct {
		setting, host, proto string
		port                 uint16
		want                 string
	}{
		"with a certificate":       {"", "app.test", "", 443, "https://app.test"},
		"from the usual port":      {"", "app.test", "", 8443, "https://app.test"},
		"from another port":        {"", "app.test:8080", "", 8443, "https://app.test:8443"},
		"without a certificate":    {"", "app.other", "", 443, ""},
		"turned off":               {never, "app.test", "", 443, ""},
		"asked for":                {always, "app.other", "", 443, "https://app.other"},
		"with nowhere to go":       {always, "app.test", "", 0, ""},
		"to the proxy in front":    {always, "app.test", "http", 0, "https://app.test"},
		"secure as far as a proxy": {always, "app.test", "https", 443, ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.HTTP, httpApp(hello), with(c.setting), func(r *rig) {
				r.https = HTTPS{Port: c.port, Covers: func(host string) bool { return host == "app.test" }}
			})
			req := r.request("POST", "/a%2Fb?c", nil, "X-Forwarded-Proto: https")
			req.Host = c.host
			if c.proto != "" {
				r.configure("trusted_proxies: 127.0.0.1")
				req.Header.Set("X-Forwarded-Proto", c.proto)
			}
			got := r.do(req)
			if c.want == "" {
				r.want(got, 200, "hello")
				return
			}
			equal(t, []any{got.status, got.header.Get("Location")}, []any{http.StatusPermanentRedirect, c.want + "/a%2Fb?c"})
			r.wantUntouched()
		})
	}
}
