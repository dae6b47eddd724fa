// Package certs finds the certificate for each TLS handshake, in files or from an ACME authority.
package certs

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3"

	"dormouse/config"
	"dormouse/internal/syncx"
)

// filePollInterval is how often the certificate files are checked. A change
// takes effect at the second check that sees it.
const filePollInterval = time.Second

// Options are what a Manager needs from the server around it.
type Options struct {
	// Dir is the directory for ACME accounts and certificates. It is created, with mode 0700, if ACME is used.
	Dir string
	// Storage, if set, is used in place of Dir. It also shares the challenges in progress among the nodes that use it.
	Storage certmagic.Storage
	// HTTP and HTTPS are the addresses of the server's open listeners. If one is
	// nil, its kind of challenge is not used.
	HTTP, HTTPS net.Addr
	// Serves reports whether host, in lower case, has a route or a known tenant.
	// exact is false if only an alias without dots matches, as the alias wiki matches wiki.<any domain>.
	Serves func(ctx context.Context, host string) (served, exact bool)
	Log    *slog.Logger

	// cloudflareAPI replaces the address of Cloudflare's API in tests.
	cloudflareAPI string
}

// Manager keeps the certificates in use up to date, and picks one for each handshake.
type Manager struct {
	options Options
	sources atomic.Pointer[sources]
	// challengeLookup is held while a challenge is read from Storage.
	challengeLookup syncx.Semaphore

	background *syncx.Group
	// mu serialises the replacement of sources. Handshakes never take it.
	mu sync.Mutex
}

// sources is where certificates come from. A value is replaced as a whole, and never changed.
type sources struct {
	files keyPairs
	// renewer is nil without ACME.
	renewer *renewer
}

// New loads the certificate files. In the background, until Close, it reloads those that change, and
// orders and renews the certificates from ACME.
func New(settings config.TLS, o Options) (*Manager, error) {
	m := &Manager{options: o, challengeLookup: syncx.NewSemaphore(1), background: syncx.NewGroup(context.Background())}
	m.sources.Store(&sources{})
	if err := m.Configure(settings); err != nil {
		m.background.Close()
		return nil, err
	}
	m.background.Go(func() { runEvery(m.background.Context(), filePollInterval, m.reloadFiles) })
	return m, nil
}

// Check loads the certificate files, and returns the configuration errors that
// New would refuse or Faults would report. It changes nothing.
func Check(settings config.TLS) config.Faults {
	loaded, faults := keyPairs(nil).load(settings.Certificates)
	return slices.Concat(checkHasSource(settings), faults, loaded.faults())
}

// checkHasSource returns a configuration error if the settings name neither certificate files nor ACME.
func checkHasSource(settings config.TLS) config.Faults {
	if len(settings.Certificates) > 0 || settings.ACME != nil {
		return nil
	}
	return config.Faults{{
		Severity: config.Error, Place: "tls", Problem: "HTTPS is on, but has no certificates",
		Fix: "add tls.acme to order them, or name their files in tls.certificates",
	}}
}

// Configure applies new settings. If it fails, the old settings stay in use. Key pairs and ACME settings that have not
// changed are not loaded again. A change of the ACME settings cancels the orders in progress, and waits for them to end.
func (m *Manager) Configure(settings config.TLS) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.sources.Load()
	loaded, faults := old.files.load(settings.Certificates)
	if err := joinFaults(append(faults, checkHasSource(settings)...)); err != nil {
		return err
	}
	next := &sources{files: loaded}
	switch {
	case settings.ACME == nil:
	case old.renewer != nil && reflect.DeepEqual(old.renewer.settings, *settings.ACME):
		next.renewer = old.renewer
	default:
		ca, err := newAuthority(*settings.ACME, m.options)
		if err != nil {
			return err
		}
		next.renewer = newRenewer(m.background.Context(), *settings.ACME, ca, m.options)
	}
	m.sources.Store(next)
	if old.renewer != nil && old.renewer != next.renewer {
		old.renewer.background.Close()
	}
	loaded.faults().LogNew(m.options.Log, old.files.faults())
	return nil
}

// reloadFiles loads the key pairs whose files have changed.
func (m *Manager) reloadFiles() {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.sources.Load()
	files := slices.Clone(old.files) // handshakes may be reading the old list
	for i := range files {
		files[i].reload(m.options.Log)
	}
	m.sources.Store(&sources{files, old.renewer})
}

// TLSConfig returns a TLS configuration that always serves the manager's current certificates.
func (m *Manager) TLSConfig() *tls.Config {
	return &tls.Config{
		GetCertificate: m.certificate,
		MinVersion:     tls.VersionTLS12,
		NextProtos:     []string{"h2", "http/1.1", acmez.ACMETLS1Protocol},
	}
}

// certificate picks the certificate for a handshake: a TLS-ALPN-01 challenge's, a file's that matches the host, or one
// from ACME, for which it may wait. It falls back to the first file's only if ACME is off or the client names no host.
func (m *Manager) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	host, s := canonicalHost(hello.ServerName), m.sources.Load()
	if slices.Equal(hello.SupportedProtos, []string{acmez.ACMETLS1Protocol}) {
		return m.challengeCertificate(hello.Context(), host)
	}
	switch cert := s.files.choose(host, hello); {
	case cert != nil:
		return cert, nil
	case host != "" && s.renewer != nil:
		return s.renewer.certificate(hello.Context(), host)
	case len(s.files) > 0: // the client can then report the mismatch, or ignore it
		return s.files[0].cert, nil
	}
	return nil, errors.New("the client sent no server name; use a host name, or add a pair to tls.certificates")
}

// Covers reports whether HTTPS can be expected to work for a served host. It does no I/O.
func (m *Manager) Covers(host string) bool {
	host, s := canonicalHost(host), m.sources.Load()
	return s.files.covers(host) || s.renewer != nil && s.renewer.covers(host)
}

// Faults returns the current errors and warnings about certificate files and ACME orders.
func (m *Manager) Faults() config.Faults {
	s := m.sources.Load()
	if s.renewer == nil {
		return s.files.faults()
	}
	return append(s.files.faults(), s.renewer.faults()...)
}

// Close cancels the orders in progress and waits for them to end. Certificates
// that are already loaded are still served.
func (m *Manager) Close() {
	m.background.Close()
	m.mu.Lock()
	defer m.mu.Unlock()
	if r := m.sources.Load().renewer; r != nil {
		r.background.Close()
	}
}

// canonicalHost returns host in lower case and without a trailing dot.
func canonicalHost(host string) string { return strings.TrimSuffix(strings.ToLower(host), ".") }

// joinFaults returns the configuration errors as one error, or nil if there are none.
func joinFaults(faults config.Faults) error {
	errs := make([]error, len(faults))
	for i, fault := range faults {
		errs[i] = errors.New(fault.String())
	}
	return errors.Join(errs...)
}

// runEvery calls do at each interval, until ctx ends.
func runEvery(ctx context.Context, interval time.Duration, do func()) {
	ticks := time.Tick(interval)
	for {
		select {
		case <-ticks:
			do()
		case <-ctx.Done():
			return
		}
	}
}
