package e2e

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/testenv"
	"dormouse/internal/testenv/acme"
	"dormouse/internal/testenv/pools"
)

// secureClient reaches every host at one HTTPS listener.
type secureClient struct {
	t       *testing.T
	address string
	roots   *x509.CertPool
}

func newSecureClient(t *testing.T) *secureClient {
	t.Helper()
	return &secureClient{t, fmt.Sprint("127.0.0.1:", testenv.FreePort(t)), x509.NewCertPool()}
}

// issue returns a certificate that the client trusts, with its key.
func (c *secureClient) issue(name string, hosts ...string) string {
	cert, key := acme.SelfSigned(c.t, name, 365*24*time.Hour, hosts...)
	c.roots.AppendCertsFromPEM([]byte(cert))
	return cert + key
}

// get returns the protocol, the certificate's name and the body, or else the error.
func (c *secureClient) get(host string) string {
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: c.roots}, ForceAttemptHTTP2: true,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, c.address)
		},
	}
	defer transport.CloseIdleConnections()
	res, err := (&http.Client{Transport: transport}).Get("https://" + host)
	if err != nil {
		return err.Error()
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	testenv.Check(c.t, err)
	return fmt.Sprintf("%s %s: %s", res.Proto, res.TLS.PeerCertificates[0].Subject.CommonName, body)
}

func TestHTTPSFromFiles(t *testing.T) {
	t.Parallel()
	c, s := newSecureClient(t), suite.NewServer(t, "")
	settings := "https: " + c.address + "\nservices:\n" + declare(t, s, "site", "site") +
		"routes:\n  echo: " + echoServer(t, "echo") + "\ntls:\n  cert: pair.pem\n"
	s.SetSettings(settings)
	out, started := s.Try("serve")
	want(t, started, false)
	contains(t, out, "pair.pem", "check the path")

	writeFile(t, s.Dir, "pair.pem", c.issue("first", "*.example.com"))
	contains(t, s.Do("check"), "No faults")
	s.Serve()
	_, port, _ := net.SplitHostPort(c.address)
	curl := func(args ...string) string {
		return testenv.Run(t, testenv.Program(t, "curl"), append(args, "-sS", "--noproxy", "*", "--connect-to", "::127.0.0.1:", "--cacert", filepath.Join(s.Dir, "pair.pem"))...)
	}
	plain := "http://site.example.com" + s.HTTP[len("127.0.0.1"):] + "/a?b"
	want(t, curl(plain, "-o", os.DevNull, "-w", "%{http_code} %{redirect_url}"), "308 https://site.example.com:"+port+"/a?b")
	contains(t, s.Do("status"), "napping")
	want(t, curl(plain, "-L", "-d", "note", "-w", " %{http_version}"), "POST /a?b note 2")
	want(t, curl(plain, "-L", "--http1.1", "-w", "%{http_version}"), "GET /a?b 1.1")
	want(t, c.get("echo.example.com"), "HTTP/2.0 first: echo https /")
	want(t, s.Get("echo.example.org"), ok("echo http /")) // it has no certificate to be sent to

	writeFile(t, s.Dir, "pair.pem", c.issue("second", "*.example.com"))
	testenv.Eventually(t, "the new certificate is served", func() bool { return c.get("site.example.com") == "HTTP/2.0 second: GET / " })

	s.SetSettings(settings + "  key: missing.pem")
	s.AwaitLog("settings not reloaded")
	contains(t, s.Do("status"), "missing.pem", "the last good settings stay in force")
	want(t, c.get("site.example.com"), "HTTP/2.0 second: GET / ")

	s.SetSettings(settings + "  redirect: false")
	s.AwaitLog("settings reloaded")
	want(t, s.Get("site.example.com"), ok("GET / "))
}

func TestTCPRouteSharesTheHTTPSPortByServerName(t *testing.T) {
	t.Parallel()
	c, s := newSecureClient(t), suite.NewServer(t, "")
	pem := []byte(c.issue("its own", "vault.example.com"))
	pair, err := tls.X509KeyPair(pem, pem)
	testenv.Check(t, err)
	vault := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "sealed") }))
	vault.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	vault.StartTLS()
	defer vault.Close()

	writeFile(t, s.Dir, "pair.pem", c.issue("ours", "*.example.com"))
	s.SetSettings(fmt.Sprintf("https: %s\ntls: {cert: pair.pem}\nroutes:\n  echo: %s\n  vault: {sni: vault.example.com, host: 127.0.0.1, port: %d}",
		c.address, echoServer(t, "echo"), vault.Listener.Addr().(*net.TCPAddr).Port))
	contains(t, s.Serve().Do("status"), "vault.example.com/tls")
	want(t, c.get("vault.example.com"), "HTTP/1.1 its own: sealed")
	want(t, c.get("echo.example.com"), "HTTP/2.0 ours: echo https /")
}

func TestCertificatesAreOrderedOnlyForRoutesAndKnownTenants(t *testing.T) {
	t.Parallel()
	for _, challenge := range []string{"http-01", "tls-alpn-01"} {
		t.Run(challenge, func(t *testing.T) {
			t.Parallel()
			c, s := newSecureClient(t), suite.NewServer(t, "")
			ca := acme.NewPebble(t, s.HTTP, c.address, 90*24*time.Hour)
			c.roots = ca.Roots
			writeFile(t, s.Dir, "root.pem", ca.DirectoryRoot)
			s.SetSettings(fmt.Sprintf("https: %s\nroutes: {echo: %q}\ntls: {acme: {directory: %q, ca_root: root.pem, challenges: [%s], on_demand_under: [example.com]}}",
				c.address, echoServer(t, "echo"), ca.Directory, challenge))
			l := pools.With(t, s, asProcess(t)+"route: {host: '{tenant}.notes.example.com', tenants: any}\npool: {min_size: 0, warm: created}")
			s.Serve()

			for _, host := range []string{"nobody.example.com", "echo.example.org", "acme.notes.example.com"} {
				contains(t, c.get(host), "remote error: tls")
			}
			want(t, ca.Orders(), 0)

			l.Claim("acme")
			for range 2 { // the second time from the data directory
				contains(t, c.get("echo.example.com"), "HTTP/2.0", "echo https /")
				contains(t, c.get("acme.notes.example.com"), "GET / ")
				want(t, ca.Orders(), 2)
				want(t, s.Get("echo.example.com").Status, http.StatusPermanentRedirect)
				want(t, s.Stop(syscall.SIGTERM), nil)
				s.Serve()
			}
		})
	}
}
