package acme

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

// SelfSigned returns the PEM text of a new certificate for hosts and of its key. Its subject is name.
func SelfSigned(tb testing.TB, name string, validity time.Duration, hosts ...string) (cert, key string) {
	tb.Helper()
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testenv.Check(tb, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: hosts,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(validity),
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	testenv.Check(tb, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	testenv.Check(tb, err)
	return encodePEM("CERTIFICATE", certDER), encodePEM("PRIVATE KEY", keyDER)
}
