package probe

import (
	"crypto/x509"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/google/go-cmp/cmp"

	"dormouse/config"
	"dormouse/internal/testenv"
)

func header(name string, value ...config.Fragment) config.Header {
	return config.Header{Name: name, Value: value}
}

func TestProbeHasTheRoutesHeaderChanges(t *testing.T) {
	seen := make(chan []string, 1)
	app := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		seen <- []string{r.Host, r.Header.Get("X-Site"), r.Header.Get("X-Owner"), r.Header.Get("X-Tenant"), r.UserAgent()}
	}))
	defer app.Close()
	p := probeOf(app.Listener.Addr(), config.Route{Scheme: config.HTTP, Request: config.HeaderChanges{
		Set:  []config.Header{header("Host", config.Fragment{Text: "internal"}), header("X-Site", config.Fragment{Variable: config.VarURL})},
		Add:  []config.Header{header("X-Owner", config.Fragment{Variable: config.VarHeader, Text: "x-tenant"})},
		Hide: []string{"X-Tenant"},
	}})
	p.Host, p.Header = "wiki.example.com", http.Header{"X-Tenant": {"ann"}}
	testenv.Check(t, p.Try(t.Context()))
	if diff := cmp.Diff([]string{"internal", "http://wiki.example.com/", "ann", "", UserAgent}, <-seen); diff != "" {
		t.Error(diff)
	}
}

func TestProbeFallsBackToTheAddressIfAGuessedHostIsRejected(t *testing.T) {
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host == "wiki" {
			w.WriteHeader(http.StatusBadRequest)
		} else {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	defer app.Close()
	p := probeOf(app.Listener.Addr(), config.Route{Scheme: config.HTTP})
	p.Host = "wiki"
	expect(t, p, false)
}

func TestProbeSendsTheRoutesHeadersOnlyToAVerifiedApp(t *testing.T) {
	seen := make(chan string, 2)
	app := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		seen <- r.TLS.ServerName + " " + r.Header.Get("Authorization")
	}))
	app.Config.ErrorLog = log.New(io.Discard, "", 0)
	app.StartTLS()
	defer app.Close()
	roots := x509.NewCertPool()
	roots.AddCert(app.Certificate())
	for _, name := range []string{"other.test", "example.com"} {
		expect(t, probeOf(app.Listener.Addr(), config.Route{
			Scheme: config.HTTPS, TLS: config.BackendTLS{ServerName: name, Roots: roots},
			Request: config.HeaderChanges{Set: []config.Header{header("Authorization", config.Fragment{Text: "secret"})}},
		}), true)
	}
	if len(seen) != 1 || <-seen != "example.com secret" {
		t.Error("the secret did not go to the verified name alone")
	}
}

func TestHealthPathThatOnlyTheDefaultSiteHasCounts(t *testing.T) {
	for name, c := range map[string]struct {
		// health and other are the default site's statuses. The route's own site responds with 404.
		health, other int
		ready         bool
	}{
		"healthy":              {http.StatusOK, http.StatusNotFound, true},
		"still starting":       {http.StatusServiceUnavailable, http.StatusNotFound, false},
		"responds to any path": {http.StatusOK, http.StatusOK, false},
		"redirects every path": {http.StatusFound, http.StatusFound, false},
	} {
		t.Run(name, func(t *testing.T) {
			app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				switch {
				case r.Host == "wiki.example.com":
					w.WriteHeader(http.StatusNotFound)
				case r.URL.Path == "/healthz":
					w.WriteHeader(c.health)
				default:
					w.WriteHeader(c.other)
				}
			}))
			defer app.Close()
			route := config.Route{Scheme: config.HTTP}
			route.Health.Path = "/healthz"
			p := probeOf(app.Listener.Addr(), route)
			p.Host = "wiki.example.com"
			expect(t, p, c.ready)
		})
	}
}
