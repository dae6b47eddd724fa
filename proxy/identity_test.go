package proxy

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"dormouse/config"
)

// findForged responds with the names of the headers and trailers that hold the word "forged".
func findForged(w http.ResponseWriter, req *http.Request) {
	_, _ = io.Copy(io.Discard, req.Body) // trailers follow it
	for _, h := range []http.Header{req.Header, req.Trailer} {
		for _, name := range slices.Sorted(maps.Keys(h)) {
			if strings.Contains(fmt.Sprint(h[name]), "forged") {
				fmt.Fprint(w, name, " ")
			}
		}
	}
}

func forgedHeaders(names ...string) (headers []string) {
	for _, name := range names {
		headers = append(headers, name+": forged")
	}
	return headers
}

func TestClientCannotNameItselfOnAnyRouteOfAGuardedApp(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, httpApp(findForged))
	r.wake()
	guard := "middlewares: {forward_auth: {address: '" + authServer(t, hello) + "/', headers: [X-Email, Authorization]}, " +
		"request: {set_headers: {X-Role: admin, X-Api-Key: secret, Origin: 'http://inner'}, add_headers: {X-Team: blue}}}"
	claims := forgedHeaders("Remote-User", "remote_user", "Remote.User", "Remote-Sub", "X-Remote-User", "X-Email", "X_Email", "X-Role", "X-Team",
		"Authorization", "Origin", "X-Api-Key", "X-Other")
	const harmless = "Authorization Origin X-Api-Key X-Other "

	static := func(alias, host string, settings ...string) Route {
		return Route{Route: r.labelled(alias, append(settings, "host: "+host)...)}
	}
	shop := new(App)
	ofApp := func(app *App, route Route) Route {
		route.App = app
		return route
	}
	for name, routes := range map[string][]Route{
		"another path":                         {r.Route, r.alsoAt("app/admin", guard)},
		"another host":                         {r.Route, r.alsoAt("other", guard)},
		"static routes":                        {static("app", "127.0.0.1"), static("other", "127.0.0.1", guard)},
		"routes that are said to be one app's": {ofApp(shop, static("app", "127.0.0.1")), ofApp(shop, r.alsoAt("other", guard))},
		"a disabled route":                     {ofApp(&App{Disabled: []*config.Route{r.labelled("other", guard)}}, r.Route)},
	} {
		r.publish(routes...)
		equal(t, name+": "+r.get("/", claims...).body, name+": "+harmless)
	}

	r.publish(r.alsoAt("app", guard))
	r.want(r.get("/", claims...), 200, "X-Other ")

	r.publish(r.Route, static("other", "127.0.0.2", guard))
	r.want(r.get("/", "Remote-User: forged"), 200, "Remote-User ") // this app has no guard, and may have another proxy
}

func TestClientCannotNameItselfInATrailer(t *testing.T) {
	t.Parallel()
	eachProtocol(t, findForged, func(r *rig) {
		r.publish(r.Route, r.alsoAt("app/admin", basicAuth))
		req := r.request("POST", "/", strings.NewReader("body"))
		req.ContentLength = -1
		req.Trailer = http.Header{"Remote-User": {"forged"}, "X-Forwarded-For": {"forged"}, "X-Hidden": {"forged"}, "Sum": {"forged"}}
		r.want(r.do(req), 200, "Sum ")

		unannounced := "POST / HTTP/1.1\r\nHost: app.test\r\nTransfer-Encoding: chunked\r\nTrailer: Sum\r\n\r\n1\r\na\r\n0\r\nSum: forged\r\nRemote_User: forged\r\n\r\n"
		r.want(r.raw(unannounced).readResponse("POST"), 200, "Sum ")
	}, with("middlewares: {request: {hide_headers: X-Hidden}}"))
}

func TestHeaderVariableGivesOnlyTheVerifiedName(t *testing.T) {
	t.Parallel()
	const changes = "request: {set_headers: {X-Remote-User: $header(Remote-User), A: $header(remote_user), B: $header(X-Forwarded-User), " +
		"Remote-Email: $header(X-Mail), C: $header(X-Other)}}"
	r := newRig(t, config.HTTP, echoHeaders("X-Remote-User", "A", "B", "Remote-Email", "C"), with("middlewares: {"+changes+"}"))
	r.publish(r.Route, r.alsoAt("app/admin", "middlewares: {basic_auth: {users: '"+alice+"'}, "+changes+"}"))
	claims := append(forgedHeaders("Remote-User", "Remote_User", "X-Remote-User", "X-Forwarded-User", "X-Mail"), "X-Other: own", signedIn("alice:wonderland"))
	r.want(r.get("/admin", claims...), 200, "[alice][alice][][][own]")
	r.want(r.get("/", claims...), 200, "[][][][][own]")
}

func TestOpenRouteCannotMakeTheUsersHeaderFromWhatTheClientSends(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, echoHeaders("X-User", "Remote-User", "X-Log", "X-Authentik-Groups"),
		with("middlewares: {request: {set_headers: {X-User: $header(X-Name), Remote-User: $arg(user)}}}"))
	r.publish(r.Route, r.alsoAt("app/admin", "middlewares: {basic_auth: {users: '"+alice+"'}, "+
		"request: {set_headers: {X-User: $auth_user, X-Log: '$auth_user $header(X-Trace) $auth_username'}}}"))
	claims := append(forgedHeaders("X-Name", "X-Authentik-Groups"), "X-Trace: 7", signedIn("alice:wonderland"))
	r.want(r.get("/?user=root", claims...), 200, "[][][][]")
	r.want(r.get("/admin?user=root", claims...), 200, "[alice][alice][alice 7 $auth_username][]")
}

func TestAuthUserIsTheNameThatAGuardVerified(t *testing.T) {
	t.Parallel()
	naming := func(header string) string {
		return "forward_auth: {headers: X-Unused, address: '" + authServer(t, func(w http.ResponseWriter, req *http.Request) {
			maps.Copy(w.Header(), req.Header) // as a careless server might
			w.Header().Set(header, "bob")
		}) + "/'}, "
	}
	const password = "basic_auth: {users: '" + alice + "'}, "
	r := newRig(t, config.HTTP, echoHeaders("X-User"))
	for guards, want := range map[string]string{
		"":                               "[]",
		password:                         "[alice]",
		naming("Remote-User"):            "[bob]",
		naming("X-Auth-Request-User"):    "[bob]",
		naming("X-Authentik-Username"):   "[bob]",
		naming("X-Nothing"):              "[]",
		password + naming("X-Nothing"):   "[alice]",
		password + naming("Remote-User"): "[bob]",
	} {
		r.publish(r.alsoAt("app", "middlewares: {"+guards+"request: {set_headers: {X-User: $auth_user}}}"))
		r.want(r.get("/", append(forgedHeaders("X-User", "Remote-User", "X-Auth-Request-User", "X-Authentik-Username"), signedIn("alice:wonderland"))...), 200, want)
	}
}

func TestTrustedHeadersPassOnlyFromATrustedProxy(t *testing.T) {
	t.Parallel()
	for _, throughPeer := range []bool{false, true} {
		r := newRig(t, config.HTTP, echoHeaders("X-Forwarded-Prefix", "X-Forwarded-User", "X_forwarded_user", "X-Forwarded-Email", "Forwarded", "X-Sso", "X-Copy"),
			with("middlewares: {request: {set_headers: {X-Copy: $header(X-Sso)}}}"))
		r.configure("trusted_proxies: 127.0.0.2", "trusted_headers: [X-Forwarded-Prefix, x-forwarded-user, Forwarded, X-SSO]")
		if throughPeer {
			r.behindPeer()
		}
		headers := []string{"X-Forwarded-Prefix: /outer", "X-Forwarded-User: ann", "X_Forwarded_User: bob", "X-Forwarded-Email: a@b", "Forwarded: for=x", "X-Sso: yes"}
		r.want(r.get("/", headers...), 200, "[][][][][][][]")
		r.want(r.from("127.0.0.2").get("/", headers...), 200, "[/outer][ann][][][for=x][yes][yes]")
	}
}

func TestTrustedHeaderYieldsToOurOwnWord(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, echoHeaders("Remote-User", "X-Forwarded-Prefix"))
	r.configure("trusted_proxies: 127.0.0.1", "trusted_headers: [Remote-User, X-Forwarded-Prefix]")
	r.publish(r.Route, r.alsoAt("app/admin", basicAuth, "strip_prefix: true"))
	headers := []string{"Remote-User: ann", "X-Forwarded-Prefix: /outer/", signedIn("alice:wonderland")}
	r.want(r.get("/", headers...), 200, "[ann][/outer/]")
	r.want(r.get("/admin/", headers...), 200, "[alice][/outer/admin]")
}
