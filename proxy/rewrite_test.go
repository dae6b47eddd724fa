package proxy

import (
	"net/http"
	"strings"
	"testing"

	"dormouse/config"
)

func TestTargetArrivesByteForByte(t *testing.T) {
	for _, scheme := range []config.Scheme{config.HTTP, config.H2C} {
		r := newRig(t, scheme, httpApp(echoRequest))
		for _, target := range []string{
			"/", "*", "/a/../b/./c//d", "//double", "//a%2fb", "/a%2Fb%2f", "/%41%7e", "/a|b^{c}\"", "/é", "/%C3%A9", "/a;b=c",
			"/?", "/?a=1;b=2", "/?%zz&&=", "/?b=2&a=1+%20", "/a|b?c|d", "/a#b",
		} {
			c := r.raw("OPTIONS " + target + " HTTP/1.1\r\nHost: app.test\r\n\r\n")
			r.want(c.readResponse("OPTIONS"), 200, "OPTIONS "+target+" ")
		}
	}
}

func TestTargetThatCannotBeSentAsItIsKeepsItsMeaning(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(echoRequest))
	r.want(r.raw("GET //a%2Fb|c HTTP/1.1\r\nHost: app.test\r\n\r\n").readResponse("GET"), 200, "GET //a%2Fb%7Cc ")

	// HTTP/2 can carry a space, which would split a request line.
	r.speak(config.H2C)
	req := r.request("GET", "/", nil)
	req.URL.Opaque, req.URL.RawQuery = "/a b%2F", "c d"
	r.want(r.do(req), 200, "GET /a%20b%2F?c%20d ")
}

func TestAppSeesTheClientsHeadersAndOnlyOurForwardedOnes(t *testing.T) {
	seen := make(chan *http.Request, 1)
	eachProtocol(t, func(_ http.ResponseWriter, req *http.Request) { seen <- req }, func(r *rig) {
		for _, method := range []string{"POST", "DELETE", "OPTIONS"} {
			r.want(r.do(r.request(method, "/", strings.NewReader("body"),
				"Authorization: Bearer a", "Idempotency-Key: k", "Proxy-Authorization: hop",
				"Forwarded: for=forged", "X-Forwarded-For: forged", "X_Forwarded_For: forged", "X-Real-IP: forged",
				"X-Forwarded-Host: forged", "X-Forwarded-Proto: forged", "X-Forwarded-Port: 1", "X-Forwarded-Prefix: /forged",
			)), 200, "")
			got := <-seen
			equal(r, got.Host, "app.test")
			equal(r, got.Header, http.Header{
				"Authorization": {"Bearer a"}, "Idempotency-Key": {"k"}, "Content-Length": {"4"},
				"X-Forwarded-For": {"127.0.0.1"}, "X-Real-Ip": {"127.0.0.1"},
				"X-Forwarded-Host": {"app.test"}, "X-Forwarded-Proto": {"http"}, "X-Forwarded-Port": {"80"},
			})
		}
	})
}

func TestHopByHopHeadersStopAtTheProxy(t *testing.T) {
	seen := make(chan http.Header, 1)
	r := newRig(t, config.HTTP, httpApp(func(_ http.ResponseWriter, req *http.Request) { seen <- req.Header }))
	r.want(r.get("/", "Connection: Upgrade, HTTP2-Settings, X-Forwarded-For", "Upgrade: h2c", "HTTP2-Settings: AAA"), 200, "")
	got := <-seen
	equal(t, got.Get("Connection")+got.Get("Upgrade")+got.Get("Http2-Settings"), "")
	equal(t, got.Get("X-Forwarded-For"), "127.0.0.1")
}

func TestNoUpgradeCarriesRequestsPastTheGuards(t *testing.T) {
	r := newRig(t, config.HTTP, echoHeaders("Upgrade"))
	for _, protocols := range []string{"websocket, h2c", "TLS/1.2, HTTP/1.1", "TLS/1.0", "HTTP/2.0"} {
		r.want(r.get("/", "Connection: Upgrade", "Upgrade: "+protocols), 200, "[]")
	}
}
