package proxy

import (
	"net"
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

func TestWhitelistMatchesAddresses(t *testing.T) {
	route := Route{Route: &config.Route{Guards: config.Guards{Whitelist: &config.Whitelist{
		Allow: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fe80::/10")},
	}}}}
	for address, want := range map[string]bool{
		"10.1.2.3:1": true, "[::ffff:10.1.2.3]:1": true, "[fe80::1%eth0]:1": true, "11.0.0.1:1": false, "[::1]:1": false, "@": false,
	} {
		if got := route.allows(addrOf(address)); got != want {
			t.Errorf("%s admitted: %t", address, got)
		}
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
	l := r.sorter()
	l.dispatch(netip.MustParseAddrPort(r.connect().conn.LocalAddr().String()), []byte("hello"), nil)
	l.flowing.Wait()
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

	release := r.hold(fake.Start)
	starter := r.getLater("/start?now")
	r.awaitHeld(1)
	other := r.getLater("/")
	r.awaitHeld(2)
	release()
	r.want(receive(t, starter), 200, "hello")
	r.want(receive(t, other), 200, "hello")
}
