package proxy

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/proxy/internal/guard"
)

func authServer(t *testing.T, handler http.HandlerFunc) (address string) {
	t.Helper()
	s := httptest.NewServer(handler)
	t.Cleanup(s.Close)
	return s.URL
}

// likeAuthelia stands in for its forward-auth endpoint, as its documentation describes that.
func likeAuthelia(w http.ResponseWriter, req *http.Request) {
	h := req.Header
	asked := h.Get("X-Forwarded-Proto") + "://" + h.Get("X-Forwarded-Host") + h.Get("X-Forwarded-Uri")
	switch {
	case req.URL.Path != "/api/authz/forward-auth" || h.Get("X-Forwarded-Method") == "":
		w.WriteHeader(http.StatusBadRequest)
	case h.Get("Cookie") == "session=good", h.Get("Proxy-Authorization") == "Basic good":
		w.Header().Set("Remote-User", "alice")
		w.Header().Set("Remote-Groups", "staff,dev")
	case h.Get("Proxy-Authorization") != "":
		w.Header().Set("Proxy-Authenticate", "Basic")
		w.WriteHeader(http.StatusProxyAuthRequired)
	default:
		w.Header().Set("Set-Cookie", "session=new")
		w.Header().Set("Location", "https://auth.test/?rd="+url.QueryEscape(asked))
		w.WriteHeader(http.StatusFound)
		fmt.Fprint(w, "Found")
	}
}

func TestForwardAuthAsAutheliaExpects(t *testing.T) {
	r := newRig(t, config.HTTP, echoHeaders("Remote-User", "Remote-Groups", "Remote-Email", "Remote_Email", "Proxy-Authorization"),
		with("middlewares: {forward_auth: {address: '"+authServer(t, likeAuthelia)+"/api/authz/forward-auth'}}"))
	got := r.get("/a?b=c", "Remote-User: alice")
	r.want(got, 302, "Found")
	equal(t, got.header.Get("Location"), "https://auth.test/?rd=http%3A%2F%2Fapp.test%2Fa%3Fb%3Dc")
	equal(t, got.header["Set-Cookie"], []string{"session=new"})
	got = r.get("/", "Proxy-Authorization: Basic bad")
	equal(t, []any{got.status, got.header.Get("Proxy-Authenticate")}, []any{407, "Basic"})
	r.wantUntouched()

	for _, proof := range []string{"Cookie: session=good", "Proxy-Authorization: Basic good"} {
		r.want(r.get("/", proof, "Remote-User: root", "Remote-Email: forged", "Remote_Email: forged", "Connection: Remote-Groups"), 200, "[alice][staff,dev][][][]")
	}
}

// likeOAuth2Proxy stands in for its /oauth2/auth, which responds only 202 or 401.
func likeOAuth2Proxy(w http.ResponseWriter, req *http.Request) {
	if req.RequestURI != "/oauth2/auth?allowed_groups=staff" || req.Header.Get("Cookie") != "_oauth2_proxy=good" {
		http.Error(w, "Unauthorized", http.StatusUnauthorized)
		return
	}
	w.Header().Set("X-Auth-Request-Email", "alice@example.com")
	w.Header()["Set-Cookie"] = []string{"_oauth2_proxy_0=re", "_oauth2_proxy_1=newed"}
	w.WriteHeader(http.StatusAccepted)
}

func TestForwardAuthAsOAuth2ProxyExpects(t *testing.T) {
	auth := newRig(t, config.HTTP, httpApp(likeOAuth2Proxy), func(r *rig) { r.Alias = "app/oauth2" })
	r := newRig(t, config.HTTP, echoHeaders("X-Auth-Request-Email", "Remote-User"), with(
		"middlewares:", "  forward_auth:", "    route: app/oauth2", "    auth_endpoint: /oauth2/auth?allowed_groups=staff",
		"    headers: X-Auth-Request-Email", "    sign_in: /oauth2/start"))
	equal(t, r.get("/").status, 502) // the app is not asked in place of a server that is missing
	r.publish(r.Route, auth.Route)

	r.want(r.get("/a"), 401, "Unauthorized\n")
	got := r.get("/a?b&c", navigate)
	equal(t, []any{got.status, got.header.Get("Location")}, []any{302, "/oauth2/start?rd=http%3A%2F%2Fapp.test%2Fa%3Fb%26c"})
	r.wantUntouched()

	got = r.get("/", "Cookie: _oauth2_proxy=good", "X-Auth-Request-Email: forged", "Remote-User: forged")
	r.want(got, 200, "[alice@example.com][]")
	equal(t, got.header["Set-Cookie"], []string{"_oauth2_proxy_0=re", "_oauth2_proxy_1=newed"})
	equal(t, auth.starts(), 1)
	auth.sleep() // which a lease that was kept would prevent
}

func TestAuthServerHearsOfTheRequestFromUsAlone(t *testing.T) {
	asked := make(chan http.Header, 2)
	server := authServer(t, func(_ http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		req.Header.Set("Asked", req.Method+string(body))
		asked <- req.Header
	})
	r := newRig(t, config.HTTP, httpApp(echoRequest), with("middlewares: {forward_auth: {address: '"+server+"/check'}}"))
	r.wake() // or it would be asked again after the start
	r.want(r.do(r.request("PUT", "/a%2Fb?c", strings.NewReader("body"), "Authorization: Bearer a", "Expect: 100-continue",
		"X-Forwarded-Uri: /public", "X_Forwarded_Uri: /public", "X-Forwarded-Method: GET", "X-Forwarded-Host: public.test", "X-Forwarded-For: 10.0.0.1",
		"X-Original-URL: http://public.test/", "X-Original-URI: /public", "Forwarded: for=10.0.0.1", "Remote-User: root",
	)), 200, "PUT /a%2Fb?c body")
	equal(t, receive(t, asked).Get("X-Forwarded-Uri"), "/a/b?c")
	got := receive(t, asked)
	delete(got, "User-Agent")
	equal(t, got, http.Header{
		"Asked": {"GET"}, "Authorization": {"Bearer a"}, "X-Forwarded-For": {"127.0.0.1"}, "X-Real-Ip": {"127.0.0.1"},
		"X-Forwarded-Method": {"PUT"}, "X-Forwarded-Proto": {"http"}, "X-Forwarded-Host": {"app.test"}, "X-Forwarded-Port": {"80"}, "X-Forwarded-Uri": {"/a%2Fb?c"},
		"X-Original-Method": {"PUT"}, "X-Original-Url": {"http://app.test/a%2Fb?c"}, "X-Auth-Request-Redirect": {"http://app.test/a%2Fb?c"},
	})
}

func TestAuthServerThatFailsAdmitsNobody(t *testing.T) {
	for name, c := range map[string]struct {
		timeout string
		handler http.HandlerFunc
	}{
		"hangs":         {"10ms", func(_ http.ResponseWriter, req *http.Request) { <-req.Context().Done() }},
		"hangs up":      {"1m", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }},
		"breaks off":    {"1m", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "1") }},
		"says too much": {"1m", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, guard.MaxAuthBody+1)) }},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, config.HTTP, httpApp(hello), with("middlewares: {forward_auth: {address: '"+authServer(t, c.handler)+"/', timeout: "+c.timeout+"}}"))
			r.want(r.get("/"), 502, "The server that checks visitors did not answer.\n")
			r.wantUntouched()
		})
	}
}

func TestPasswordAndAuthServerMustBothAgree(t *testing.T) {
	server := authServer(t, func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Cookie") == "" {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	r := newRig(t, config.HTTP, echoHeaders("Remote-User"), with("middlewares: {basic_auth: {users: '"+alice+"'}, forward_auth: {address: '"+server+"/'}}"))
	equal(t, r.get("/", "Cookie: a=b").status, 401)
	equal(t, r.get("/", signedIn("alice:wonderland")).status, 403)
	r.want(r.get("/", signedIn("alice:wonderland"), "Cookie: a=b"), 200, "[alice]")
}
