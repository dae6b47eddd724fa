package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"

	"dormouse/config"
	"dormouse/internal/store"
)

// orderTimeout bounds an order with all its challenges, apart from the wait for DNS to spread.
const orderTimeout = 3 * time.Minute

// authority orders and stores certificates through certmagic. It uses only the
// calls that return when they are done: the others retry for weeks, in
// goroutines that cannot be waited for.
type authority struct {
	magic   *certmagic.Config
	cache   *certmagic.Cache
	timeout time.Duration
}

func newAuthority(settings config.ACME, o Options) (*authority, error) {
	storage, err := storageOf(o)
	if err != nil {
		return nil, err
	}
	zone, log := zoneOf(settings.DNS, o), zapTo(o.Log)
	a, from := &authority{timeout: orderTimeout + settings.DNS.PropagationTimeout}, &issuer{}
	a.cache = certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return a.magic, nil },
		Logger:           log,
	})
	a.cache.Stop() // this ends only its renewals, which the keeper schedules
	a.magic = certmagic.New(a.cache, certmagic.Config{
		Issuers:            []certmagic.Issuer{from},
		Storage:            storage,
		KeySource:          certmagic.StandardKeyGenerator{KeyType: certmagic.P256},
		RenewalWindowRatio: 1.0 / 3,
		OCSP:               certmagic.OCSPConfig{DisableStapling: true},
		Logger:             log,
	})

	for _, challenge := range settings.Challenges {
		if way := wayOf(a.magic, challenge, settings, zone, o); way != nil {
			from.ways = append(from.ways, way)
		}
	}
	if len(from.ways) == 0 {
		return nil, errors.New("tls.acme.challenges: no listener can answer any of them; allow tls-alpn-01, or listen for HTTP")
	}
	from.wildcards = wayOf(a.magic, config.DNS01, settings, zone, o)
	return a, nil
}

func storageOf(o Options) (certmagic.Storage, error) {
	if o.Storage != nil {
		return o.Storage, nil
	}
	err := os.MkdirAll(o.Dir, 0o700)
	if err == nil {
		err = os.Chmod(o.Dir, 0o700) //nolint:gosec // it is a directory
	}
	if err != nil {
		return nil, fmt.Errorf("keep certificates: %w; check the data directory's owner and permissions", err)
	}
	return &certmagic.FileStorage{Path: o.Dir}, nil
}

// wayOf returns an issuer that answers one challenge, or nil if it cannot be answered.
func wayOf(magic *certmagic.Config, challenge config.Challenge, settings config.ACME, zone certmagic.DNSProvider, o Options) *certmagic.ACMEIssuer {
	way := certmagic.ACMEIssuer{
		CA: settings.Directory, Email: settings.Email, Agreed: true,
		DisableHTTPChallenge:      challenge != config.HTTP01,
		DisableTLSALPNChallenge:   challenge != config.TLSALPN01,
		DisableDistributedSolvers: o.Storage == nil,
		HTTPProxy:                 http.ProxyFromEnvironment,
		Logger:                    magic.Logger,
	}
	if settings.Roots != "" {
		way.TrustedRoots = x509.NewCertPool()
		way.TrustedRoots.AppendCertsFromPEM([]byte(settings.Roots))
	}
	if settings.EABKeyID != "" {
		way.ExternalAccount = &acme.EAB{KeyID: settings.EABKeyID, MACKey: string(settings.EABKey)}
	}
	// certmagic always tries to listen for a challenge. Sent to an address that we hold, it leaves the answer to us.
	plain, _ := o.HTTP.(*net.TCPAddr)
	secure, _ := o.HTTPS.(*net.TCPAddr)
	switch {
	case challenge == config.HTTP01 && plain != nil:
		way.ListenHost, way.AltHTTPPort = hostOf(plain), plain.Port
	case challenge == config.TLSALPN01 && secure != nil:
		way.ListenHost, way.AltTLSALPNPort = hostOf(secure), secure.Port
	case challenge == config.DNS01 && zone != nil:
		way.DNS01Solver = &certmagic.DNS01Solver{DNSManager: certmagic.DNSManager{
			DNSProvider: zone, Resolvers: settings.DNS.Resolvers, PropagationTimeout: settings.DNS.PropagationTimeout, Logger: magic.Logger,
		}}
	default:
		return nil
	}
	return certmagic.NewACMEIssuer(magic, way)
}

func hostOf(addr *net.TCPAddr) string { return (&net.IPAddr{IP: addr.IP, Zone: addr.Zone}).String() }

// stored returns the certificate on disk, however old.
func (a *authority) stored(ctx context.Context, name string) (*tls.Certificate, error) {
	cert, err := a.magic.CacheManagedCertificate(ctx, name)
	if err != nil {
		return nil, err
	}
	a.cache.RemoveManaged([]certmagic.SubjectIssuer{{Subject: name}}) // ManageSync skips what it finds there
	return &cert.Certificate, nil
}

// current returns the certificate on disk, after ordering one if it is missing, damaged or due for renewal.
func (a *authority) current(ctx context.Context, name string) (*tls.Certificate, error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	if err := a.dropDamagedMetadata(ctx, name); err != nil {
		return nil, err
	}
	_, err := a.stored(ctx, name)
	switch {
	case errors.Is(err, store.ErrUnavailable): // which says nothing against the certificate
	case err == nil || errors.Is(err, fs.ErrNotExist):
		err = a.magic.ManageSync(ctx, []string{name})
	default: // as after a crash between the writes of key and certificate
		err = a.magic.RenewCertSync(ctx, name, true)
	}
	if refused, ok := errors.AsType[orderError](err); ok {
		return nil, refused // without certmagic's many prefixes
	} else if err != nil {
		return nil, err
	}
	return a.stored(ctx, name)
}

// dropDamagedMetadata makes the certificate count as missing: certmagic renews none whose metadata it cannot decode.
func (a *authority) dropDamagedMetadata(ctx context.Context, name string) error {
	key := certmagic.StorageKeys.SiteMeta(a.magic.Issuers[0].IssuerKey(), name)
	if text, err := a.magic.Storage.Load(ctx, key); err == nil && json.Unmarshal(text, new(certmagic.CertificateResource)) != nil {
		return a.magic.Storage.Delete(ctx, key)
	}
	return nil
}

// issuer tries one challenge after another. Each has an ACMEIssuer of its own,
// since one knows a single host to listen on, and tries nothing else once it has DNS.
type issuer struct {
	ways      []*certmagic.ACMEIssuer
	wildcards *certmagic.ACMEIssuer
}

// orderError says why each challenge failed.
type orderError []string

func (e orderError) Error() string { return strings.Join(e, "; then ") }

func (i *issuer) IssuerKey() string { return i.ways[0].IssuerKey() }

func (i *issuer) GetRenewalInfo(ctx context.Context, cert certmagic.Certificate) (acme.RenewalInfo, error) {
	return i.ways[0].GetRenewalInfo(ctx, cert)
}

func (i *issuer) Issue(ctx context.Context, csr *x509.CertificateRequest) (*certmagic.IssuedCertificate, error) {
	ways := i.ways
	if slices.ContainsFunc(csr.DNSNames, isWildcard) && i.wildcards != nil {
		ways = []*certmagic.ACMEIssuer{i.wildcards}
	}
	var reasons orderError
	for _, way := range ways {
		// Left to certmagic, this check would ask for a missing email address on the terminal.
		if err := way.PreCheck(ctx, csr.DNSNames, false); err != nil {
			return nil, orderError{err.Error()}
		}
		cert, err := way.Issue(ctx, csr)
		if err == nil {
			return cert, nil
		}
		reason := err.Error()
		if problem, ok := errors.AsType[acme.Problem](err); ok && problem.Detail != "" {
			reason = problem.Detail
		}
		reasons = append(reasons, reason)
	}
	return nil, slices.Compact(reasons)
}
