package certs

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"
)

// Challenge answers r if it is the HTTP-01 challenge of an order under way.
// Any other is left alone, since an app may order certificates of its own.
func (*Manager) Challenge(w http.ResponseWriter, r *http.Request) (answered bool) {
	if !certmagic.LooksLikeHTTPChallenge(r) {
		return false
	}
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = r.Host
	}
	c, ok := certmagic.GetACMEChallenge(canonical(host))
	if !ok || c.Type != acme.ChallengeTypeHTTP01 || r.URL.Path != c.HTTP01ResourcePath() {
		return false
	}
	w.Header().Set("Content-Type", "text/plain")
	_, _ = io.WriteString(w, c.KeyAuthorization) // if it is lost, the order fails and says so
	return true
}

func challengeCertificate(host string) (*tls.Certificate, error) {
	c, ok := certmagic.GetACMEChallenge(host)
	if !ok || c.Type != acme.ChallengeTypeTLSALPN01 {
		return nil, fmt.Errorf("no TLS-ALPN-01 challenge is under way for %.253q", host)
	}
	return acmez.TLSALPN01ChallengeCert(c.Challenge)
}
