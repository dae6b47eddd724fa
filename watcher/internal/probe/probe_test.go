package probe

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

func probeOf(address net.Addr, route config.Route) *Probe {
	at := netip.MustParseAddrPort(address.String())
	return &Probe{
		Route: &route, Address: provider.Address{Host: at.Addr().String(), Port: at.Port()},
		AcceptAfter: time.Hour, dialTimeouts: 10, // for the longest dial timeout, in case the machine is busy
	}
}

func expect(t *testing.T, p *Probe, ready bool) {
	t.Helper()
	if err := p.Try(t.Context()); (err == nil) != ready {
		t.Errorf("Try = %v; want ready: %t", err, ready)
	}
}

func TestHTTPStatusDecides(t *testing.T) {
	for _, test := range []struct {
		path   string
		status int
		ready  bool
	}{
		{"", 200, true}, {"", 404, true}, {"", 500, true}, {"", 501, true}, {"", 502, false}, {"", 503, false},
		{"/", 404, true}, {"/up", 204, true}, {"/up", 302, true}, {"/up", 401, true},
		{"/up", 404, false}, {"/up", 500, false}, {"/up", 503, false},
	} {
		t.Run(fmt.Sprint(test.path, " ", test.status), func(t *testing.T) {
			app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(test.status) }))
			defer app.Close()
			expect(t, probeOf(app.Listener.Addr(), config.Route{Scheme: config.HTTP, Health: config.Health{Path: test.path}}), test.ready)
		})
	}
}

func TestHTTPProbeSpeaksTheRoutesScheme(t *testing.T) {
	for scheme, want := range map[config.Scheme]string{config.HTTP: "HTTP/1.1", config.HTTPS: "HTTP/2.0", config.H2C: "HTTP/2.0"} {
		seen := make(chan string, 1)
		app := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			seen <- r.Proto + " " + r.Method + " " + r.RequestURI
		}))
		if scheme == config.HTTPS {
			app.EnableHTTP2 = true
			app.StartTLS()
		} else {
			app.Config.Protocols = new(http.Protocols)
			app.Config.Protocols.SetHTTP1(true)
			app.Config.Protocols.SetUnencryptedHTTP2(true)
			app.Start()
		}
		defer app.Close()
		testenv.Check(t, probeOf(app.Listener.Addr(), config.Route{Scheme: scheme, Health: config.Health{Path: "/up?x", UseGet: true}}).Try(t.Context()))
		if got := <-seen; got != want+" GET /up?x" {
			t.Errorf("%s app saw %q", scheme, got)
		}
	}
}

func TestGuessedProbeAcceptsAnAppThatKeepsFailing(t *testing.T) {
	for name, handler := range map[string]http.HandlerFunc{
		"unwell": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) },
		"mute":   func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
	} {
		app := httptest.NewServer(handler)
		defer app.Close()
		p := probeOf(app.Listener.Addr(), config.Route{Scheme: config.HTTP})
		p.AcceptAfter = 50 * time.Millisecond
		testenv.Eventually(t, "the "+name+" app counts as ready", func() bool { return p.Try(t.Context()) == nil })
	}
}

func serveTCP(t *testing.T, serve func(net.Conn)) net.Addr {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			serve(conn)
			conn.Close()
		}
	}()
	return l.Addr()
}

func TestRelayThatHangsUpProvesNothing(t *testing.T) {
	for _, scheme := range []config.Scheme{config.TCP, config.HTTP} {
		p := probeOf(serveTCP(t, func(net.Conn) {}), config.Route{Scheme: scheme})
		p.Address.Relayed = true
		testenv.Eventually(t, "the hang-up is noticed", func() bool { return p.Try(t.Context()) != nil })
	}
	p := probeOf(serveTCP(t, func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }), config.Route{Scheme: config.TCP})
	p.Address.Relayed = true
	expect(t, p, true)
}

func TestDatabaseThatListensButIsStartingIsNotReady(t *testing.T) {
	for _, test := range []struct {
		port  uint16
		reply string
		ready bool
	}{
		{postgresPort, "E\x00\x00\x00\x14SFATAL\x00C57P03\x00\x00", false},
		{postgresPort, "R\x00\x00\x00\x08\x00\x00\x00\x03", true},
		{redisPort, "-LOADING\r\n", false},
		{redisPort, "-NOAUTH\r\n", true},
	} {
		address := serveTCP(t, func(conn net.Conn) {
			_, _ = bufio.NewReader(conn).ReadByte()
			fmt.Fprint(conn, test.reply)
		})
		expect(t, probeOf(address, config.Route{Scheme: config.TCP, Port: test.port}), test.ready)
	}
}

func TestUDPPortIsReadyOnceBound(t *testing.T) {
	for name, pid := range map[string]int{"by socket table": os.Getpid(), "by datagram": 0} {
		t.Run(name, func(t *testing.T) {
			address := &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(testenv.FreePort(t))}
			p := probeOf(address, config.Route{Scheme: config.UDP})
			p.PID = pid
			expect(t, p, false)
			conn, err := net.ListenUDP("udp", address)
			testenv.Check(t, err)
			defer conn.Close()
			expect(t, p, true)
		})
	}
}
