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

// orderTimeout bounds an order with all its challenges, apart from the wait for DNS propagation.
const orderTimeout = 3 * time.Minute

// authority orders and stores certificates through certmagic. It uses only certmagic's
// synchronous calls: the others retry for weeks, in goroutines that cannot be waited for.
type authority struct {
	magic   *certmagic.Config
	cache   *certmagic.Cache
	timeout time.Duration
}

// newAuthority opens the storage, and sets certmagic up for the ACME directory and the challenges in
// settings. It fails if none of those challenges can be used.
func newAuthority(settings config.ACME, o Options) (*authority, error) {
	storage, err := openStorage(o)
	if err != nil {
		return nil, err
	}
	zone, log := newDNSProvider(settings.DNS, o), newZapLogger(o.Log)
	a := &authority{timeout: orderTimeout + settings.DNS.PropagationTimeout}
	issuer := &fallbackIssuer{}
	a.cache = certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return a.magic, nil },
		Logger:           log,
	})
	a.cache.Stop() // this stops only certmagic's own renewals; the renewer schedules ours
	a.magic = certmagic.New(a.cache, certmagic.Config{
		Issuers:            []certmagic.Issuer{issuer},
		Storage:            storage,
		KeySource:          certmagic.StandardKeyGenerator{KeyType: certmagic.P256},
		RenewalWindowRatio: 1.0 / 3,
		OCSP:               certmagic.OCSPConfig{DisableStapling: true},
		Logger:             log,
	})

	for _, challenge := range settings.Challenges {
		if acmeIssuer := newChallengeIssuer(a.magic, challenge, settings, zone, o); acmeIssuer != nil {
			issuer.byChallenge = append(issuer.byChallenge, acmeIssuer)
		}
	}
	if len(issuer.byChallenge) == 0 {
		return nil, errors.New("tls.acme.challenges: no listener can answer any of them; allow tls-alpn-01, or listen for HTTP")
	}
	issuer.forWildcards = newChallengeIssuer(a.magic, config.DNS01, settings, zone, o)
	return a, nil
}

// openStorage returns o.Storage if it is set. Otherwise it returns storage in
// o.Dir, which it creates and makes private.
func openStorage(o Options) (certmagic.Storage, error) {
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

// newChallengeIssuer returns an issuer that uses only the given kind of challenge. It
// returns nil if the listener or the DNS provider for that kind is missing.
func newChallengeIssuer(magic *certmagic.Config, challenge config.Challenge, settings config.ACME, zone certmagic.DNSProvider, o Options) *certmagic.ACMEIssuer {
	acmeIssuer := certmagic.ACMEIssuer{
		CA: settings.Directory, Email: settings.Email, Agreed: true,
		DisableHTTPChallenge:      challenge != config.HTTP01,
		DisableTLSALPNChallenge:   challenge != config.TLSALPN01,
		DisableDistributedSolvers: o.Storage == nil,
		HTTPProxy:                 http.ProxyFromEnvironment,
		Logger:                    magic.Logger,
	}
	if settings.Roots != "" {
		acmeIssuer.TrustedRoots = x509.NewCertPool()
		acmeIssuer.TrustedRoots.AppendCertsFromPEM([]byte(settings.Roots))
	}
	if settings.EABKeyID != "" {
		acmeIssuer.ExternalAccount = &acme.EAB{KeyID: settings.EABKeyID, MACKey: string(settings.EABKey)}
	}
	// certmagic always tries to listen for a challenge. If it is given an address that we listen on, it leaves the response to us.
	plain, _ := o.HTTP.(*net.TCPAddr)
	secure, _ := o.HTTPS.(*net.TCPAddr)
	switch {
	case challenge == config.HTTP01 && plain != nil:
		acmeIssuer.ListenHost, acmeIssuer.AltHTTPPort = listenHost(plain), plain.Port
	case challenge == config.TLSALPN01 && secure != nil:
		acmeIssuer.ListenHost, acmeIssuer.AltTLSALPNPort = listenHost(secure), secure.Port
	case challenge == config.DNS01 && zone != nil:
		acmeIssuer.DNS01Solver = &certmagic.DNS01Solver{DNSManager: certmagic.DNSManager{
			DNSProvider: zone, Resolvers: settings.DNS.Resolvers, PropagationTimeout: settings.DNS.PropagationTimeout, Logger: magic.Logger,
		}}
	default:
		return nil
	}
	return certmagic.NewACMEIssuer(magic, acmeIssuer)
}

// listenHost returns the IP address of addr, with its zone and without its port.
func listenHost(addr *net.TCPAddr) string {
	return (&net.IPAddr{IP: addr.IP, Zone: addr.Zone}).String()
}

// loadStored returns the stored certificate for name, even if it has expired. It orders nothing.
func (a *authority) loadStored(ctx context.Context, name string) (*tls.Certificate, error) {
	cert, err := a.magic.CacheManagedCertificate(ctx, name)
	if err != nil {
		return nil, err
	}
	a.cache.RemoveManaged([]certmagic.SubjectIssuer{{Subject: name}}) // ManageSync would skip a name that is in the cache
	return &cert.Certificate, nil
}

// obtain returns the stored certificate for name, after ordering one if it is missing, damaged or due for renewal.
func (a *authority) obtain(ctx context.Context, name string) (*tls.Certificate, error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	if err := a.dropDamagedMetadata(ctx, name); err != nil {
		return nil, err
	}
	_, err := a.loadStored(ctx, name)
	switch {
	case errors.Is(err, store.ErrUnavailable): // the stored certificate may be fine, so none is ordered
	case err == nil || errors.Is(err, fs.ErrNotExist):
		err = a.magic.ManageSync(ctx, []string{name})
	default: // it is damaged, for example by a crash between the writes of key and certificate
		err = a.magic.RenewCertSync(ctx, name, true)
	}
	if refused, ok := errors.AsType[orderError](err); ok {
		return nil, refused // without certmagic's many prefixes
	} else if err != nil {
		return nil, err
	}
	return a.loadStored(ctx, name)
}

// dropDamagedMetadata deletes a certificate's metadata if it cannot be decoded, so that the
// certificate counts as missing. certmagic would never renew it otherwise.
func (a *authority) dropDamagedMetadata(ctx context.Context, name string) error {
	key := certmagic.StorageKeys.SiteMeta(a.magic.Issuers[0].IssuerKey(), name)
	if text, err := a.magic.Storage.Load(ctx, key); err == nil && json.Unmarshal(text, new(certmagic.CertificateResource)) != nil {
		return a.magic.Storage.Delete(ctx, key)
	}
	return nil
}

// fallbackIssuer is a [certmagic.Issuer] that tries one kind of challenge after another. Each kind has its own
// ACMEIssuer, since an ACMEIssuer has a single host to listen on, and tries nothing else if it has DNS.
type fallbackIssuer struct {
	byChallenge  []*certmagic.ACMEIssuer
	forWildcards *certmagic.ACMEIssuer
}

// orderError says why each challenge failed.
type orderError []string

func (e orderError) Error() string { return strings.Join(e, "; then ") }

func (i *fallbackIssuer) IssuerKey() string { return i.byChallenge[0].IssuerKey() }

func (i *fallbackIssuer) GetRenewalInfo(ctx context.Context, cert certmagic.Certificate) (acme.RenewalInfo, error) {
	return i.byChallenge[0].GetRenewalInfo(ctx, cert)
}

// Issue orders a certificate with each kind of challenge until one succeeds. For
// a wildcard it uses only DNS, if a provider is set.
func (i *fallbackIssuer) Issue(ctx context.Context, csr *x509.CertificateRequest) (*certmagic.IssuedCertificate, error) {
	issuers := i.byChallenge
	if slices.ContainsFunc(csr.DNSNames, isWildcard) && i.forWildcards != nil {
		issuers = []*certmagic.ACMEIssuer{i.forWildcards}
	}
	var reasons orderError
	for _, acmeIssuer := range issuers {
		// Left to certmagic, this check would ask for a missing email address on the terminal.
		if err := acmeIssuer.PreCheck(ctx, csr.DNSNames, false); err != nil {
			return nil, orderError{err.Error()}
		}
		cert, err := acmeIssuer.Issue(ctx, csr)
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
