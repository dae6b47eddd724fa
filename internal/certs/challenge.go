package certs

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"path"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"
)

// challengeWait bounds the search for a challenge in Storage.
const challengeWait = 5 * time.Second

// Challenge answers r if it is the HTTP-01 challenge of an order under way.
// Any other is left alone, since an app may order certificates of its own.
func (m *Manager) Challenge(w http.ResponseWriter, r *http.Request) (answered bool) {
	if !certmagic.LooksLikeHTTPChallenge(r) {
		return false
	}
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = r.Host
	}
	c, ok := m.challenge(r.Context(), canonical(host))
	if !ok || c.Type != acme.ChallengeTypeHTTP01 || r.URL.Path != c.HTTP01ResourcePath() {
		return false
	}
	w.Header().Set("Content-Type", "text/plain")
	_, _ = io.WriteString(w, c.KeyAuthorization) // if it is lost, the order fails and says so
	return true
}

func (m *Manager) challengeCertificate(ctx context.Context, host string) (*tls.Certificate, error) {
	c, ok := m.challenge(ctx, host)
	if !ok || c.Type != acme.ChallengeTypeTLSALPN01 {
		return nil, fmt.Errorf("no TLS-ALPN-01 challenge is under way for %.253q", host)
	}
	return acmez.TLSALPN01ChallengeCert(c)
}

// challenge returns the one under way for host, whichever node ordered.
func (m *Manager) challenge(ctx context.Context, host string) (c acme.Challenge, ok bool) {
	k := m.sources.Load().keeper
	if m.options.Storage == nil || k == nil {
		own, ok := certmagic.GetACMEChallenge(host)
		return own.Challenge, ok
	}
	ctx, cancel := context.WithTimeout(ctx, challengeWait)
	defer cancel()
	if m.asking.Acquire(ctx) != nil { // anyone can ask, and must not take all of the database's connections
		return c, false
	}
	defer m.asking.Release()
	// This is where certmagic's distributed solver puts it, but exports no way to read both kinds.
	safe, ca := certmagic.StorageKeys.Safe, certmagic.ACMEIssuer{CA: k.settings.Directory}
	text, err := m.options.Storage.Load(ctx, path.Join("acme", safe(ca.IssuerKey()), "challenge_tokens", safe(host)+".json"))
	ok = err == nil && json.Unmarshal(text, &c) == nil && c.Identifier.Value == host
	return c, ok
}
