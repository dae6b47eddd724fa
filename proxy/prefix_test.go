package proxy

import (
	"testing"

	"dormouse/config"
)

// visit sends a target exactly as it is written.
func (r *rig) visit(host, target string) response {
	r.Helper()
	c := r.raw("GET " + target + " HTTP/1.1\r\nHost: " + host + "\r\n\r\n")
	defer c.conn.Close()
	return c.readResponse("GET")
}

// namedRoute is a route that responds with its own alias.
func namedRoute(alias string) Route {
	return Route{Route: &config.Route{Alias: alias, Scheme: config.HTTP}, Service: refusing{err: &Refusal{Status: 418, Detail: alias}}}
}

func TestLongestPrefixWins(t *testing.T) {
	r := newRig(t, config.HTTP, neverListens)
	r.publish(namedRoute("app/api"), namedRoute("app"), namedRoute("app/api/v2"), namedRoute("app.test/own"), namedRoute("lone/docs"))
	for target, want := range map[string]string{
		"/": "app", "/apis": "app", "/a/api": "app", "/?/api": "app", "/a;b//c%2Fd": "app",
		"/api": "app/api", "/api/": "app/api", "/API/x": "app/api", "/%61pi": "app/api", "/api/v22": "app/api", "/api/a%2Fb;c": "app/api", "/api/..a/.b": "app/api",
		"/api/v2?a": "app/api/v2", "/own/a": "app.test/own", "http://app.test/api": "app/api",
	} {
		equal(t, target+" "+r.visit("app.test", target).body, target+" "+want+"\n")
	}
	equal(t, r.visit("lone.test", "/").status, 404)
}

func TestPathWithTwoReadingsIsRefused(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(echoRequest))
	r.publish(r.Route, namedRoute("app/admin"), namedRoute("app/a/b"))
	for _, target := range []string{
		"/x/../admin", "/./admin", "/x/%2e%2e/admin", "/x/..%2fadmin", "/x/..;/admin", `/x\..\admin`, "/admin/../x", "/admin/..",
		"//admin", "/admin;x", "/;x/admin", `/\admin`, `/admin\x`, "/%5Cadmin", "/a//b", "/a;x/b", `/a;x\b`,
		"/x%2Fy/../admin", // where an escaped slash divides nothing
		"/admin%2Fx",
		"/x/../admin//..", // where .. takes an empty segment away
		"/;x%2Fy/admin",   // where parameters are cut before escapes are read
	} {
		equal(t, target+" "+r.visit("app.test", target).body, target+" This path can be read in more than one way.\n")
	}
	r.wantUntouched()

	r.publish(r.Route, namedRoute("other/admin"))
	r.want(r.visit("app.test", "/x/../admin"), 200, "GET /x/../admin ")
}

func TestPrefixIsKeptStrippedOrReplaced(t *testing.T) {
	const strip, add = "strip_prefix: true", "middlewares: {request: {add_prefix: /base/}}"
	for want, settings := range map[string][]string{"/api": nil, "": {strip}, "/base/api": {add}, "/base": {strip, add}} {
		r := newRig(t, config.HTTP, httpApp(echoRequest), func(r *rig) { r.Alias = "app/api" }, with(settings...))
		for _, rest := range []string{"/", "/a%2Fb?c=/../d", "/é"} {
			r.want(r.visit("app.test", "/api"+rest), 200, "GET "+want+rest+" ")
		}
		wantText(t, r.get("/api"+eventsPath).body, `"type":"ready"`)
	}
}

func TestNoPathClimbsOutOfItsPrefix(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(echoRequest), with("middlewares: {request: {add_prefix: /public}}"))
	for _, target := range []string{"/../secret", "/%2e%2e/secret", "/a/..%2F..%2Fsecret", "/..;/secret"} {
		equal(t, r.visit("app.test", target).status, 400)
	}
	r.wantUntouched()

	// An auth server would judge this by the rules for the other tenant.
	r = newRig(t, config.HTTP, httpApp(echoRequest), underPrefix, with("middlewares: {forward_auth: {address: '"+authServer(t, hello)+"/'}}"))
	equal(t, r.visit("app.test", prefix+"/../other").status, 400)
	r.wantUntouched()
}
