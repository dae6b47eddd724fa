package pve

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"testing"
	"time"

	"dormouse/internal/testenv"
)

// newCertificates creates a cluster's certificate authority, which it returns in PEM, and a node's certificate
// for 127.0.0.1 that the authority has signed. The node's chain does not include the authority.
func newCertificates(tb testing.TB) (ca string, node tls.Certificate) {
	tb.Helper()
	sign := func(template, parent *x509.Certificate, key, parentKey ed25519.PrivateKey) []byte {
		template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
		der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), parentKey)
		testenv.Check(tb, err)
		return der
	}
	_, rootKey, err := ed25519.GenerateKey(nil)
	testenv.Check(tb, err)
	_, nodeKey, err := ed25519.GenerateKey(nil)
	testenv.Check(tb, err)

	root := &x509.Certificate{Subject: pkix.Name{CommonName: "cluster"}, IsCA: true, BasicConstraintsValid: true}
	leaf := &x509.Certificate{Subject: pkix.Name{CommonName: "pve1"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	ca = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: sign(root, root, rootKey, rootKey)}))
	return ca, tls.Certificate{Certificate: [][]byte{sign(leaf, root, nodeKey, rootKey)}, PrivateKey: nodeKey}
}
