package proxy

import (
	"net/http"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
)

// authOnPeer returns a guarded app, and the node that owns its auth server, which sleeps.
func authOnPeer(t *testing.T) (r, owner *rig, link *plainLink) {
	t.Helper()
	owner = newRig(t, config.HTTP, httpApp(likeAuthelia), func(r *rig) { r.Alias = "auth" })
	r = newRig(t, config.HTTP, echoHeaders("Remote-User"), with("middlewares: {forward_auth: {route: auth, auth_endpoint: /api/authz/forward-auth}}"))
	link = r.linkTo(owner.proxy)
	standby := namedRoute("auth") // it gives no lease
	standby.Owner, standby.Sleep = fixedOwner{NewPeer(t.Context(), "owner", link)}, config.DefaultSleep()
	r.publish(r.Route, standby)
	return r, owner, link
}

func TestAuthServerIsAskedThroughItsOwner(t *testing.T) {
	t.Parallel()
	r, owner, _ := authOnPeer(t)
	got := r.get("/a?b=c")
	r.want(got, 302, "Found")
	equal(t, got.header.Get("Location"), "https://auth.test/?rd=http%3A%2F%2Fapp.test%2Fa%3Fb%3Dc")
	equal(t, got.header[hopHeader], nil)
	r.wantUntouched()
	owner.sleep()
	r.want(r.get("/", "Cookie: session=good"), 200, "[alice]")
	equal(t, owner.starts(), 2)

	owner.publish()
	equal(t, r.get("/", "Cookie: session=good").status, 502)
}

func TestAuthCallWaitsForAnOwnerThatIsUnreachable(t *testing.T) {
	t.Parallel()
	r, _, link := authOnPeer(t)
	link.down.Store(true)
	got := r.getLater("/", "Cookie: session=good")
	testenv.Eventually(t, "it has tried again", func() bool { return link.refused.Load() > 1 || len(got) > 0 })
	link.down.Store(false)
	r.want(receive(t, got), 200, "[alice]")
}

func TestAuthServerMayHaveItsRouteOnlyOnAnotherNode(t *testing.T) {
	t.Parallel()
	r, _, link := authOnPeer(t)
	owner := fixedOwner{NewPeer(t.Context(), "owner", link)}
	r.proxy.elsewhere = func(string) Owner { return owner }
	r.publish(r.Route)
	r.want(r.get("/", "Cookie: session=good"), 200, "[alice]")
}

func TestPeerThatTakesTheAuthCallForARequestAdmitsNobody(t *testing.T) {
	t.Parallel()
	r, _, link := authOnPeer(t)
	link.requests = strings.TrimPrefix(authServer(t, hello), "http://") // as a node of an earlier version may respond
	equal(t, r.get("/").status, http.StatusBadGateway)
	r.wantUntouched()
}

func TestClientCannotPoseAsANodeWithAnAuthCall(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, httpApp(hello), with(basicAuth))
	const question = hopHeader + ": auth?route=app&timeout=1m"
	equal(t, r.get("/", question).status, http.StatusUnauthorized)
	r.behindPeer()
	equal(t, r.get("/", question).status, http.StatusUnauthorized)
}

func TestAuthCallFollowsAServerThatMovesDuringItsLease(t *testing.T) {
	t.Parallel()
	r, owner, link := authOnPeer(t)
	r.publish(r.Route, movedTo(NewPeer(t.Context(), "owner", link), Route{Route: &config.Route{Alias: "auth", Scheme: config.HTTP}}))
	r.want(r.get("/", "Cookie: session=good"), 200, "[alice]")
	equal(t, owner.starts(), 1)
}

func TestAuthCallFollowsARecreatedAuthServer(t *testing.T) {
	t.Parallel()
	r, _, _ := authOnPeer(t)
	old := newRig(t, config.HTTP, neverListens, func(r *rig) { r.Alias = "auth" })
	successor := newRig(t, config.HTTP, httpApp(likeAuthelia), func(r *rig) { r.Alias = "auth" })
	r.publish(r.Route, old.Route)
	got := r.getLater("/", "Cookie: session=good")
	old.awaitHeld(1)
	old.service.Remove()
	r.publish(r.Route, successor.Route)
	r.want(receive(t, got), 200, "[alice]")
}
