package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/acme"
)

// site is a manager behind real listeners, with an authority of its own. Each
// test has its own host names, since certmagic keeps challenges by name for the whole process.
type site struct {
	*Manager
	t        *testing.T
	pebble   *acme.Pebble
	options  Options
	settings config.ACME
	current  sync.Mutex // guards Manager against the listeners
}

func newSite(t *testing.T, challenges ...config.Challenge) *site {
	t.Helper()
	t.Parallel()
	s := listen(t)
	s.settings.Challenges = challenges
	s.usePebble(s.options.HTTP, year)
	return s
}

// listen returns a site that has no authority yet.
func listen(t *testing.T) *site {
	t.Helper()
	s := &site{t: t}
	manager := func() *Manager {
		s.current.Lock()
		defer s.current.Unlock()
		return s.Manager
	}
	plain := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !manager().ServeChallenge(w, r) {
			http.NotFound(w, r)
		}
	}))
	t.Cleanup(plain.Close)
	secure := httptest.NewUnstartedServer(http.NotFoundHandler())
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.TLS = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return manager().TLSConfig(), nil }}
	secure.StartTLS()
	t.Cleanup(secure.Close)

	s.options = Options{
		Dir: filepath.Join(t.TempDir(), "certs"), HTTP: plain.Listener.Addr(), HTTPS: secure.Listener.Addr(), Log: slog.New(slog.DiscardHandler),
		Serves: func(_ context.Context, host string) (served, exact bool) {
			return !strings.HasPrefix(host, "unknown."), !strings.HasPrefix(host, "alias.")
		},
	}
	return s
}

// usePebble starts an authority that checks HTTP-01 at plain, and issues for life.
func (s *site) usePebble(plain net.Addr, life time.Duration) {
	s.pebble = acme.NewPebble(s.t, plain.String(), s.options.HTTPS.String(), life)
	s.settings.Directory, s.settings.Roots = s.pebble.Directory, s.pebble.DirectoryRoot
}

func (s *site) tls() config.TLS { return config.TLS{ACME: new(s.settings)} }

func (s *site) start() {
	s.t.Helper()
	s.current.Lock()
	defer s.current.Unlock()
	m, err := New(s.tls(), s.options)
	testenv.Check(s.t, err)
	s.t.Cleanup(m.Close)
	s.Manager = m
}

func (s *site) dial(host string) (*x509.Certificate, error) {
	conn, err := tls.Dial("tcp", s.options.HTTPS.String(), &tls.Config{ServerName: host, RootCAs: s.pebble.Roots})
	if err != nil {
		return nil, fmt.Errorf("%s: %w; faults: %v", host, err, s.Faults())
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0], nil
}

func (s *site) leaf(host string) *x509.Certificate {
	s.t.Helper()
	leaf, err := s.dial(host)
	testenv.Check(s.t, err)
	return leaf
}

func (s *site) refuses(host string) {
	s.t.Helper()
	_, err := s.dial(host)
	mentions(s.t, err, "remote error")
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v; want %v", what, got, want)
	}
}

func mentions[T any](t *testing.T, got T, want string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(got), want) {
		t.Fatalf("no %q in %v", want, got)
	}
}

func TestClientsShareOneOrderByEitherChallenge(t *testing.T) {
	for _, challenge := range []config.Challenge{config.HTTP01, config.TLSALPN01} {
		t.Run(string(challenge), func(t *testing.T) {
			s := newSite(t, challenge)
			s.start()
			var clients sync.WaitGroup
			for range 5 {
				clients.Go(func() {
					if _, err := s.dial(string(challenge) + ".example.test"); err != nil {
						t.Error(err)
					}
				})
			}
			clients.Wait()
			want(t, "orders", s.pebble.Orders(), 1)
		})
	}
}

func TestWildcardIsOrderedThroughDNS(t *testing.T) {
	for _, provider := range []config.DNSProvider{config.RFC2136, config.Cloudflare} {
		t.Run(string(provider), func(t *testing.T) {
			s, domain := newSite(t, config.HTTP01), string(provider)+".example.test"
			s.settings.Domains, s.settings.DNS = []string{"*." + domain}, dnsSettings(provider, s.pebble.DNS)
			s.options.cloudflareAPI = newCloudflare(t, s.pebble.DNS)
			s.start()
			want(t, "name", s.leaf("a." + domain).DNSNames[0], "*."+domain)
			s.leaf("b." + domain)
			want(t, "orders", s.pebble.Orders(), 1)
			want(t, "records left", len(s.pebble.DNS.TXT("_acme-challenge."+domain+".")), 0)
		})
	}
}

func dnsSettings(provider config.DNSProvider, server *acme.DNS) config.DNS {
	return config.DNS{
		Provider: provider, Server: server.Addr, KeyName: acme.KeyName, KeyAlgorithm: "hmac-sha256", Key: acme.Key,
		APIToken: cloudflareToken, Resolvers: []string{server.Addr}, PropagationTimeout: time.Minute,
	}
}

func TestOnlyServedHostsAreOrderedFor(t *testing.T) {
	s := newSite(t, config.HTTP01)
	s.settings.OnDemandUnder = []string{"ours.test"}
	s.start()
	for _, host := range []string{"unknown.ours.test", "alias.theirs.test", "alias.deeper.ours.test", "dotless", "under_score.ours.test"} {
		s.refuses(host)
	}
	want(t, "orders", s.pebble.Orders(), 0)
	mentions(t, s.Faults(), "add it to on_demand_under")
	s.leaf("alias.ours.test")
}

func TestStoredCertificateThatIsDueIsRenewed(t *testing.T) {
	s, host := newSite(t, config.HTTP01), "due.example.test"
	s.usePebble(s.options.HTTP, 5*time.Second) // any less, and the client waits for a usable renewal window
	s.settings.NoOnDemand = true
	s.start()
	ca, err := newAuthority(s.settings, s.options)
	testenv.Check(t, err)
	first, err := ca.obtain(t.Context(), host)
	testenv.Check(t, err)
	testenv.Eventually(t, "it has expired", func() bool { return !isValidNow(first) })
	second, err := ca.obtain(t.Context(), host)
	testenv.Check(t, err)
	want(t, "it lasts longer", second.Leaf.NotAfter.After(first.Leaf.NotAfter), true)
}

func TestFailedOrderIsReportedAndNotRepeated(t *testing.T) {
	s := newSite(t, config.HTTP01)
	other := httptest.NewServer(http.NotFoundHandler()) // as if port 80 led to another server
	defer other.Close()
	s.usePebble(other.Listener.Addr(), year)
	s.start()
	for range 3 {
		s.refuses("failing.example.test")
	}
	want(t, "orders", s.pebble.Orders(), 1)
	want(t, "covered", s.Covers("failing.example.test"), false)
	mentions(t, s.Faults(), "the order for failing.example.test failed")
	mentions(t, s.Faults(), "404")

	s.settings.Challenges = []config.Challenge{config.HTTP01, config.TLSALPN01}
	testenv.Check(t, s.Configure(s.tls()))
	s.leaf("failing.example.test")
	want(t, "faults after the second challenge worked", len(s.Faults()), 0)
}

func TestStoredCertificateOutlivesRestartAndReload(t *testing.T) {
	for name, ownStorage := range map[string]bool{"dir": false, "storage": true} {
		t.Run(name, func(t *testing.T) {
			s, host := newSite(t, config.TLSALPN01), name+".example.test"
			if ownStorage {
				s.options.Storage = &certmagic.FileStorage{Path: t.TempDir()}
			}
			s.start()
			first := s.leaf(host)
			s.Close()
			s.start()
			want(t, "same after a restart", s.leaf(host).Equal(first), true)
			s.settings.Domains = []string{host}
			testenv.Check(t, s.Configure(s.tls()))
			want(t, "same after a reload", s.leaf(host).Equal(first), true)
			want(t, "orders", s.pebble.Orders(), 1)
			_, err := os.Stat(s.options.Dir)
			want(t, "Dir is unused", os.IsNotExist(err), ownStorage)
		})
	}
}

func TestDamagedStoredCertificateIsReplaced(t *testing.T) {
	for _, file := range []string{"crt", "key", "json"} {
		t.Run(file, func(t *testing.T) {
			s, host := newSite(t, config.HTTP01), file+".damaged.test"
			s.start()
			s.leaf(host)
			s.Close()
			found, err := filepath.Glob(filepath.Join(s.options.Dir, "certificates", "*", host, "*."+file))
			want(t, "files", len(found), 1)
			testenv.Check(t, err)
			testenv.Check(t, os.WriteFile(found[0], nil, 0o600))
			s.start()
			s.leaf(host)
		})
	}
}

func TestChallengeWithoutListenerIsRefused(t *testing.T) {
	_, err := New(config.TLS{ACME: &config.ACME{Directory: "https://127.0.0.1:1", Challenges: []config.Challenge{config.HTTP01}}},
		Options{Dir: t.TempDir(), HTTPS: &net.TCPAddr{}, Log: slog.New(slog.DiscardHandler)})
	mentions(t, err, "no listener can answer")
}
