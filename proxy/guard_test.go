package proxy

import (
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
)

func ownPaths() []string {
	return []string{"/$dormouse/loading", "/$godoxy/loading", "/$dormouse/wake-events", "/$godoxy/wake-events"}
}

func allowing(prefix string) func(*rig) {
	return func(r *rig) {
		r.Whitelist = &config.Whitelist{Allow: []netip.Prefix{netip.MustParsePrefix(prefix)}, Status: 451, Message: "members only"}
	}
}

func TestRefusedRequestWakesNothing(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), allowing("127.0.0.2/32"))
	for _, path := range append(ownPaths(), "/") {
		r.want(r.get(path, "X-Forwarded-For: 127.0.0.2", "X-Real-IP: 127.0.0.2"), 451, "members only\n")
		page := r.get(path, navigate)
		equal(t, page.status, 451)
		wantText(t, page.body, "<h1", "members only")
	}
	r.wantUntouched()
}

func TestEveryGuardComesBeforeTheWake(t *testing.T) {
	refuser := authServer(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) })
	for guard, status := range map[string]int{
		"cidr_whitelist: {allow: 127.0.0.2}":          403,
		"cidr_blacklist: {deny: 127.0.0.0/8}":         403,
		"rate_limit: {average: 1, period: 1h}":        429,
		"basic_auth: {users: '" + alice + "'}":        401,
		"forward_auth: {address: '" + refuser + "/'}": 403,
		"forward_auth: {route: missing}":              502,
	} {
		for kind, prefix := range map[string]string{"listed": "", "resolved, as a tenant's is": "/t/acme"} {
			t.Run(strings.Fields(guard)[0]+kind, func(t *testing.T) {
				r := newRig(t, config.HTTP, httpApp(hello), with("middlewares: {"+guard+"}"), func(r *rig) {
					r.resolve = func(string, *http.Request, bool) *Route {
						route := r.Route
						route.Prefix = prefix
						return &route
					}
				})
				if prefix != "" {
					r.publish()
				}
				r.configure()
				r.get(prefix + "/robots.txt") // uses up the rate limit, and is quiet
				for _, path := range append(ownPaths(), "", "/", "/robots.txt") {
					equal(t, r.get(prefix+path).status, status)
					equal(t, r.get(prefix+path, navigate).status, status)
					equal(t, r.get(prefix+path, "Connection: Upgrade", "Upgrade: websocket").status, status)
					equal(t, r.do(r.request("POST", prefix+path, strings.NewReader("body"))).status, status)
				}
				r.wantUntouched()
			})
		}
	}
}

func TestDenyBeatsAllow(t *testing.T) {
	const lists = "middlewares: {cidr_whitelist: {allow: 127.0.0.0/24}, cidr_blacklist: {deny: 127.0.0.2}}"
	r := newRig(t, config.HTTP, httpApp(hello), with(lists))
	equal(t, r.from("127.0.0.2").get("/").status, 403)
	equal(t, r.from("127.0.1.1").get("/").status, 403)
	r.want(r.from("127.0.0.3").get("/"), 200, "hello")

	eachStream(t, func(r *rig, _ app) {
		r.from("127.0.0.2").wantRefused()
		r.wantUntouched()
		r.from("127.0.0.3").connect().echo("hello")
	}, with(lists))
}

// wantRefused makes a new TCP connection or UDP flow, which must get nowhere.
func (r *rig) wantRefused() {
	r.Helper()
	c := r.connect()
	if r.Scheme == config.TCP {
		c.wantClosed()
		return
	}
	l := r.newUDPListener() // since over a socket, nothing tells a datagram that was dropped from one that is late
	l.dispatch(netip.MustParseAddrPort(c.conn.LocalAddr().String()), []byte("hello"), nil)
	l.mu.Lock()
	defer l.mu.Unlock()
	equal(r, len(l.flows), 0)
}

func TestAllowedRequestIsServed(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), allowing("127.0.0.0/8"))
	r.want(r.get("/"), 200, "hello")
}

func TestRefusedConnectionWakesNothing(t *testing.T) {
	r := newRig(t, config.TCP, tcpApp(echoBytes), allowing("127.0.0.2/32"))
	r.connect().wantClosed()
	r.wantUntouched()
}

func TestRefusedDatagramOpensNoFlow(t *testing.T) {
	r := newRig(t, config.UDP, udpEcho, allowing("127.0.0.2/32"))
	l := r.newUDPListener()
	l.dispatch(netip.MustParseAddrPort(r.connect().conn.LocalAddr().String()), []byte("hello"), nil)
	l.running.Wait()
	r.wantUntouched()

	allowed, err := net.DialUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2)}, &net.UDPAddr{IP: r.Bind.AsSlice(), Port: int(r.ListenPort)})
	r.check(err)
	defer allowed.Close()
	_, err = allowed.Write([]byte("hello"))
	r.check(err)
	r.awaitLeases(1)
}

func TestSuccessorsGuardsApplyToThoseWhoWait(t *testing.T) {
	for path, want := range map[string]string{"/": "members only", eventsPath: `"error":"members only"`} {
		r := newRig(t, config.HTTP, neverListens)
		got := r.getLater(path)
		r.awaitHeld(1)
		guarded := *r.Route.Route
		old := r.service
		r.create(httpApp(hello))
		guarded.Port, r.Route.Route = r.Port, &guarded
		allowing("127.0.0.2/32")(r)
		r.publish(r.Route)
		old.Remove()
		wantText(t, receive(t, got).body, want)
		r.wantUntouched()
	}
}

func TestOnlyTheStartEndpointWakes(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(hello), func(r *rig) { r.Sleep.StartEndpoint = "/start" })
	for _, path := range append(ownPaths(), "/", "/start/more") {
		if got := r.get(path); strings.HasSuffix(path, "events") {
			wantText(t, got.body, `"type":"error"`)
		} else {
			equal(t, got.status, 403)
		}
	}
	r.wantUntouched()

	release := r.block(fake.Start)
	starter := r.getLater("/start?now")
	r.awaitHeld(1)
	other := r.getLater("/")
	r.awaitHeld(2)
	release()
	r.want(receive(t, starter), 200, "hello")
	r.want(receive(t, other), 200, "hello")
}
