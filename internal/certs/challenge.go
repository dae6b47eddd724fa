package certs

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"
)

// challengeLookupTimeout bounds the search for a challenge in Storage.
const challengeLookupTimeout = 5 * time.Second

// ServeChallenge responds to r if it is the HTTP-01 challenge of an order in progress, and reports whether
// it did. It ignores other challenges, since an app may order certificates of its own.
func (m *Manager) ServeChallenge(w http.ResponseWriter, r *http.Request) (responded bool) {
	if !certmagic.LooksLikeHTTPChallenge(r) {
		return false
	}
	host := (&url.URL{Host: r.Host}).Hostname()
	c, ok := m.findChallenge(r.Context(), canonicalHost(host))
	if !ok || c.Type != acme.ChallengeTypeHTTP01 || r.URL.Path != c.HTTP01ResourcePath() {
		return false
	}
	w.Header().Set("Content-Type", "text/plain")
	_, _ = io.WriteString(w, c.KeyAuthorization) // if the write fails, the order fails and reports that
	return true
}

// challengeCertificate returns the certificate that solves the TLS-ALPN-01 challenge in progress for host.
func (m *Manager) challengeCertificate(ctx context.Context, host string) (*tls.Certificate, error) {
	c, ok := m.findChallenge(ctx, host)
	if !ok || c.Type != acme.ChallengeTypeTLSALPN01 {
		return nil, fmt.Errorf("no TLS-ALPN-01 challenge is under way for %.253q", host)
	}
	return acmez.TLSALPN01ChallengeCert(c)
}

// findChallenge returns the ACME challenge in progress for host. With shared Storage it reads that, one lookup at a
// time and within challengeLookupTimeout, and so finds other nodes' challenges too. Otherwise it looks in memory.
func (m *Manager) findChallenge(ctx context.Context, host string) (c acme.Challenge, ok bool) {
	renewer := m.sources.Load().renewer
	if m.options.Storage == nil || renewer == nil {
		own, ok := certmagic.GetACMEChallenge(host)
		return own.Challenge, ok
	}
	ctx, cancel := context.WithTimeout(ctx, challengeLookupTimeout)
	defer cancel()
	if m.challengeLookup.Acquire(ctx) != nil { // any client can cause a lookup, and must not take all of the database's connections
		return c, false
	}
	defer m.challengeLookup.Release()
	// certmagic's distributed solver stores the challenge at this path, but exports no way to read both kinds of challenge.
	safe, ca := certmagic.StorageKeys.Safe, certmagic.ACMEIssuer{CA: renewer.settings.Directory}
	text, err := m.options.Storage.Load(ctx, path.Join("acme", safe(ca.IssuerKey()), "challenge_tokens", safe(host)+".json"))
	ok = err == nil && json.Unmarshal(text, &c) == nil && c.Identifier.Value == host
	return c, ok
}
