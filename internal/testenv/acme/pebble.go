// Package acme gives tests a certificate authority and a name server, both on loopback.
package acme

import (
	"crypto/x509"
	"encoding/pem"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"

	"dormouse/internal/testenv"
)

// Pebble is Let's Encrypt's test authority. It really checks challenges, and looks names up only in its DNS.
type Pebble struct {
	DNS *DNS
	// Directory is the ACME directory's URL, and DirectoryRoot is the PEM text of that server's certificate.
	Directory, DirectoryRoot string
	// Roots has the root of the certificates that Pebble issues, and RootPEM is that root as PEM text.
	Roots   *x509.CertPool
	RootPEM string

	orders atomic.Int64
}

// NewPebble starts an authority that checks challenges at the ports of these addresses.
// Its certificates last for validity.
func NewPebble(tb testing.TB, httpAddr, httpsAddr string, validity time.Duration) *Pebble {
	tb.Helper()
	// Only the environment turns Pebble's random behaviour off, and tb.Setenv would forbid parallel tests.
	for name, value := range map[string]string{"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0", "PEBBLE_AUTHZREUSE": "0"} {
		testenv.Check(tb, os.Setenv(name, value)) //nolint:usetesting // see above
	}
	port := func(addr string) int { return int(netip.MustParseAddrPort(addr).Port()) }
	p := &Pebble{DNS: NewDNS(tb), Roots: x509.NewCertPool()}
	discard, store := log.New(io.Discard, "", 0), db.NewMemoryStore()
	signer := ca.New(discard, store, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {ValidityPeriod: uint64(validity.Seconds())}})
	validator := va.New(discard, port(httpAddr), port(httpsAddr), false, p.DNS.Addr, store)
	front := wfe.New(discard, store, validator, signer, []string{"pebble.test"}, false, false, 0, 0)
	handler := front.Handler()
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/order-plz" {
			p.orders.Add(1)
		}
		handler.ServeHTTP(w, r)
	}))
	tb.Cleanup(server.Close)

	root := signer.GetRootCert(0).Cert
	p.Roots.AddCert(root)
	p.Directory, p.DirectoryRoot, p.RootPEM = server.URL+wfe.DirectoryPath, encodePEM("CERTIFICATE", server.Certificate().Raw), encodePEM("CERTIFICATE", root.Raw)
	return p
}

// Orders returns how many orders have been placed.
func (p *Pebble) Orders() int { return int(p.orders.Load()) }

func encodePEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}
