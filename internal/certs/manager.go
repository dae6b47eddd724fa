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

// lookInterval is how often files are looked at. A change counts at the second look.
const lookInterval = time.Second

// Options is what a Manager needs of the server around it.
type Options struct {
	// Dir keeps ACME accounts and certificates. It is made, with mode 0700, if ACME is used.
	Dir string
	// Storage, if set, keeps them in place of Dir, and the challenges under way, for every node that has it.
	Storage certmagic.Storage
	// HTTP and HTTPS are the server's listeners, which are open already. One that is nil answers no challenge.
	HTTP, HTTPS net.Addr
	// Serves reports whether host, in lower case, has a route or a known tenant.
	// exact is false if only an alias without dots matches, as wiki does wiki.<any domain>.
	Serves func(ctx context.Context, host string) (served, exact bool)
	Log    *slog.Logger

	// cloudflareAPI is the address of a stand-in, in tests.
	cloudflareAPI string
}

// Manager holds the certificates in force.
type Manager struct {
	options Options
	sources atomic.Pointer[sources]
	// asking is held while Storage is asked for a challenge.
	asking syncx.Semaphore

	// changing serialises those who replace sources. Handshakes never take it.
	changing sync.Mutex
	ctx      context.Context
	stop     context.CancelFunc
	looking  sync.WaitGroup
}

// sources is replaced whole, never changed.
type sources struct {
	files files
	// keeper is nil without ACME.
	keeper *keeper
}

// New loads the files, and begins to order the listed domains in the background.
func New(settings config.TLS, o Options) (*Manager, error) {
	m := &Manager{options: o, asking: syncx.NewSemaphore(1)}
	m.ctx, m.stop = context.WithCancel(context.Background())
	m.sources.Store(&sources{})
	if err := m.Configure(settings); err != nil {
		m.stop()
		return nil, err
	}
	m.looking.Go(func() { every(m.ctx, lookInterval, m.look) })
	return m, nil
}

// Check reports what New would refuse and what Faults would say of the files. It only reads.
func Check(settings config.TLS) config.Faults {
	loaded, faults := files(nil).with(settings.Certificates)
	return slices.Concat(noSource(settings), faults, loaded.faults())
}

func noSource(settings config.TLS) config.Faults {
	if len(settings.Certificates) > 0 || settings.ACME != nil {
		return nil
	}
	return config.Faults{{
		Severity: config.Error, Place: "tls", Problem: "HTTPS is on, but has no certificates",
		Fix: "add tls.acme to order them, or name their files in tls.certificates",
	}}
}

// Configure puts new settings in force, or else leaves the old ones. What has not changed is left alone.
func (m *Manager) Configure(settings config.TLS) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	old := m.sources.Load()
	loaded, faults := old.files.with(settings.Certificates)
	if err := errorOf(append(faults, noSource(settings)...)); err != nil {
		return err
	}
	next := &sources{files: loaded}
	switch {
	case settings.ACME == nil:
	case old.keeper != nil && reflect.DeepEqual(old.keeper.settings, *settings.ACME):
		next.keeper = old.keeper
	default:
		ca, err := newAuthority(*settings.ACME, m.options)
		if err != nil {
			return err
		}
		next.keeper = newKeeper(m.ctx, *settings.ACME, ca, m.options)
	}
	m.sources.Store(next)
	if old.keeper != nil && old.keeper != next.keeper {
		old.keeper.close()
	}
	loaded.faults().LogNew(m.options.Log, old.files.faults())
	return nil
}

func (m *Manager) look() {
	m.changing.Lock()
	defer m.changing.Unlock()
	old := m.sources.Load()
	m.sources.Store(&sources{old.files.reloaded(m.options.Log), old.keeper})
}

// TLSConfig returns a configuration that follows Configure.
func (m *Manager) TLSConfig() *tls.Config {
	return &tls.Config{
		GetCertificate: m.certificate,
		MinVersion:     tls.VersionTLS12,
		NextProtos:     []string{"h2", "http/1.1", acmez.ACMETLS1Protocol},
	}
}

func (m *Manager) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	host, s := canonical(hello.ServerName), m.sources.Load()
	if slices.Equal(hello.SupportedProtos, []string{acmez.ACMETLS1Protocol}) {
		return m.challengeCertificate(hello.Context(), host)
	}
	switch cert := s.files.choose(host, hello); {
	case cert != nil:
		return cert, nil
	case host != "" && s.keeper != nil:
		return s.keeper.certificate(hello.Context(), host)
	case len(s.files) > 0: // the client can then say what is wrong, or choose not to care
		return s.files[0].cert, nil
	}
	return nil, errors.New("the client sent no server name; use a host name, or add a pair to tls.certificates")
}

// Covers reports whether HTTPS can be expected to work for a served host. It does no I/O.
func (m *Manager) Covers(host string) bool {
	host, s := canonical(host), m.sources.Load()
	return s.files.cover(host) || s.keeper != nil && s.keeper.covers(host)
}

// Faults returns what is wrong now.
func (m *Manager) Faults() config.Faults {
	s := m.sources.Load()
	if s.keeper == nil {
		return s.files.faults()
	}
	return append(s.files.faults(), s.keeper.faults()...)
}

// Close gives up the orders under way and waits for them. Certificates in hand are still served.
func (m *Manager) Close() {
	m.stop()
	m.looking.Wait()
	m.changing.Lock()
	defer m.changing.Unlock()
	if k := m.sources.Load().keeper; k != nil {
		k.close()
	}
}

func canonical(host string) string { return strings.TrimSuffix(strings.ToLower(host), ".") }

func errorOf(faults config.Faults) error {
	errs := make([]error, len(faults))
	for i, fault := range faults {
		errs[i] = errors.New(fault.String())
	}
	return errors.Join(errs...)
}

func every(ctx context.Context, interval time.Duration, do func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			do()
		case <-ctx.Done():
			return
		}
	}
}
