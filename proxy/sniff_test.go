package proxy

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
)

// The same connection, from 192.0.2.7:4711 to 192.0.2.1:443, in both versions of the PROXY protocol.
const (
	proxyV1     = "PROXY TCP4 192.0.2.7 192.0.2.1 4711 443\r\n"
	v2Signature = "\r\n\r\n\x00\r\nQUIT\n"
	proxyV2     = v2Signature + "\x21\x11\x00\x0c\xc0\x00\x02\x07\xc0\x00\x02\x01\x12\x67\x01\xbb"
	plainGet    = "GET / HTTP/1.1\r\nHost: app.test\r\n\r\n"
)

// greeter speaks first, and then echoes.
func greeter(greeting string) app {
	return tcpApp(func(conn net.Conn) {
		fmt.Fprint(conn, greeting)
		echoBytes(conn)
	})
}

func TestProxyHeaderNamesTheClientOfARequest(t *testing.T) {
	r := newRig(t, config.HTTP, echoHeaders("X-Forwarded-For"))
	r.configure("trusted_proxies: 127.0.0.2", "proxy_protocol: true")
	for _, header := range []string{proxyV1, proxyV2} {
		equal(t, r.raw(header+plainGet).readResponse("GET").status == 200, false)
	}
	r.from("127.0.0.2").raw("PROXY TCP4 nonsense\r\n" + plainGet).wantClosed()
	r.wantUntouched()

	for header, want := range map[string]string{
		proxyV1: "192.0.2.7", proxyV2: "192.0.2.7", "PROXY TCP6 2001:db8::7 2001:db8::1 1 2\r\n": "2001:db8::7",
		"PROXY UNKNOWN\r\n": "127.0.0.2", v2Signature + "\x20\x00\x00\x00": "127.0.0.2", "": "127.0.0.2",
	} {
		c := r.raw(header + plainGet)
		r.want(c.readResponse("GET"), 200, "["+want+"]")
		r.want(c.send(plainGet).readResponse("GET"), 200, "["+want+"]")
	}
	forged := strings.Replace(plainGet, "Host", "X-Forwarded-For: 10.0.0.1\r\nHost", 1)
	r.want(r.raw(proxyV2+forged).readResponse("GET"), 200, "[192.0.2.7]")
}

func TestProxyHeaderIsReadAndRelayedOnATCPRoute(t *testing.T) {
	for version, want := range map[string]string{"v1": proxyV1, "v2": proxyV2, "false": ""} {
		r := newRig(t, config.TCP, tcpApp(echoBytes),
			with("accept_proxy_protocol: true", "relay_proxy_protocol_header: "+version, "middlewares: {cidr_whitelist: {allow: 192.0.2.7}}"))
		r.configure("trusted_proxies: 127.0.0.2")
		r.connect().send(proxyV1).wantClosed()
		r.from("127.0.0.2").connect().send(strings.Replace(proxyV1, ".7", ".8", 1)).wantClosed()
		r.wantUntouched()
		for _, header := range []string{proxyV1, proxyV2} {
			c := r.connect().send(header + "early")
			r.expect(c, want+"early")
			c.echo("late")
		}
	}
}

// TestHAProxyOnEitherSide has it send each version to a TCP route, and read ours behind it.
func TestHAProxyOnEitherSide(t *testing.T) {
	program := testenv.Program(t, "haproxy")
	settings := "defaults\n timeout connect 30s\n timeout client 30s\n timeout server 30s\n"
	fronts := map[*rig]string{}
	for ours, theirs := range map[string]string{"v1": "send-proxy-v2", "v2": "send-proxy"} {
		r := newRig(t, config.TCP, neverListens, with("accept_proxy_protocol: true", "relay_proxy_protocol_header: "+ours))
		r.configure("trusted_proxies: 127.0.0.1")
		fronts[r] = fmt.Sprint("127.0.0.1:", testenv.FreePort(t))
		settings += fmt.Sprintf("frontend behind-%s\n mode http\n bind 127.0.0.1:%d accept-proxy\n http-request return content-type text/plain lf-string %%[src]\n", ours, r.Port)
		settings += fmt.Sprintf("listen before-%s\n bind %s\n server dormouse %s %s\n", ours, fronts[r], r.Listen(), theirs)
	}
	name := filepath.Join(t.TempDir(), "haproxy.cfg")
	testenv.Check(t, os.WriteFile(name, []byte("global\n maxconn 16\n"+settings), 0o600))
	testenv.StartDaemon(t, exec.Command(program, "-db", "-f", name))
	for r, front := range fronts {
		testenv.Eventually(t, "HAProxy listens", func() bool {
			conn, err := net.Dial("tcp", front)
			return err == nil && conn.Close() == nil
		})
		r.want(r.from("127.0.0.9").dial("tcp", front).send(plainGet).readResponse("GET"), 200, "127.0.0.9")
	}
}

// clientHello returns the record with which Go's TLS client begins.
func clientHello(name string) []byte {
	var sent bytes.Buffer
	_ = tls.Client(recorder{to: &sent}, &tls.Config{ServerName: name, InsecureSkipVerify: true}).Handshake() // nobody responds
	return sent.Bytes()
}

type recorder struct {
	net.Conn
	to io.Writer
}

func (r recorder) Write(p []byte) (int, error) { return r.to.Write(p) }
func (recorder) Read([]byte) (int, error)      { return 0, io.EOF }

// inRecordsOf spreads a hello over many records, as TLS allows.
func inRecordsOf(size int, hello []byte) (records []byte) {
	for message := hello[5:]; len(message) > 0; {
		n := min(size, len(message))
		records = append(append(records, hello[0], hello[1], hello[2], byte(n>>8), byte(n)), message[:n]...)
		message = message[n:]
	}
	return records
}

func TestServerNameChoosesAmongTheRoutesOfAPort(t *testing.T) {
	exact := newRig(t, config.TCP, greeter("exact"), with("sni: [db.example.com, Other.Test]"))
	wild := newRig(t, config.TCP, greeter("wild"), with("sni: '*.example.com'", "middlewares: {cidr_blacklist: {deny: 127.0.0.2}}"))
	rest := newRig(t, config.TCP, greeter("rest"))
	for _, r := range []*rig{wild, rest} {
		r.publish()
		r.ListenPort = exact.ListenPort
	}
	r := exact
	r.publish(exact.Route, wild.Route)
	r.connect().send(string(clientHello("unknown.test"))).wantClosed()
	r.connect().send(plainGet).wantClosed()
	r.from("127.0.0.2").connect().send(string(clientHello("a.example.com"))).wantClosed()
	exact.wantUntouched()
	wild.wantUntouched()

	r.from("127.0.0.1").publish(exact.Route, wild.Route, rest.Route)
	for name, want := range map[string]string{
		"db.example.com": "exact", "OTHER.test": "exact", "a.example.com": "wild", "a.b.example.com": "rest", "example.com": "rest", "": "rest",
	} {
		hello := clientHello(name)
		for _, opening := range [][]byte{hello, inRecordsOf(7, hello)} {
			c := r.connect().send(string(opening[:3])).send(string(opening[3:]))
			r.expect(c, want+string(opening))
			c.echo("more")
		}
	}
	r.expect(r.connect().send(plainGet), "rest"+plainGet)
}

func TestTCPRouteSharesThePortOfHTTPS(t *testing.T) {
	cert, roots := certificate()
	serverTLS := &tls.Config{Certificates: []tls.Certificate{cert}}
	passed := newRig(t, config.TCP, tcpApp(func(conn net.Conn) { echoBytes(tls.Server(conn, serverTLS)) }), with("sni: example.com"))
	passed.publish()
	passed.ListenPort, passed.Bind = 0, netip.Addr{}

	l := passed.listen("127.0.0.1:0")
	r := newRig(t, config.HTTP, echoHeaders("X-Forwarded-Proto", "X-Real-Ip"), func(r *rig) { r.https = HTTPS{Port: 443, Config: serverTLS} })
	served := background(func() error { return r.proxy.ServeTLS(l) })
	r.publish(r.Route, passed.Route)
	r.configure("trusted_proxies: 127.0.0.1", "proxy_protocol: true")
	silent := r.dial("tcp", l.Addr().String()) // holds up nobody

	for header, client := range map[string]string{"": "127.0.0.1", proxyV2: "192.0.2.7"} {
		ask := func(name, host string) *tls.Conn {
			conn := tls.Client(r.dial("tcp", l.Addr().String()).send(header).conn, &tls.Config{ServerName: name, RootCAs: roots})
			_, err := io.WriteString(conn, "GET / HTTP/1.0\r\nHost: "+host+"\r\n\r\n")
			r.check(err)
			return conn
		}
		wantText(t, r.rest(ask("127.0.0.1", "app.test")), "[https]["+client+"]")
		wantText(t, r.rest(ask("127.0.0.1", "example.com")), "421 Misdirected") // as on a connection that a browser reuses
		conn := ask("example.com", "example.com")
		r.expect(conn, "GET / HTTP/1.0")
		conn.Close()
	}
	r.check(r.proxy.Shutdown(t.Context()))
	r.check(receive(t, served))
	silent.wantClosed()
}

func TestRouteThatSharesNoListenerIsReported(t *testing.T) {
	route := &config.Route{Scheme: config.TCP, ServerNames: []string{"db.test"}}
	wantText(t, fmt.Sprint(New(Options{}).SetRoutes([]Route{{Route: route}}, true)[route]), "no HTTPS listener")
}
