package config

import (
	"cmp"
	"crypto/tls"
	"slices"
	"strings"
)

// TLS says where the certificates of the HTTPS listener come from.
type TLS struct {
	// NoRedirect serves plain HTTP beside HTTPS, rather than redirecting it.
	NoRedirect bool
	// Certificates are the operator's own certificate files.
	Certificates []KeyPair
	// ACME is nil if no certificates are to be ordered.
	ACME *ACME
}

// KeyPair holds the paths of the PEM files of a certificate chain and its private key, which may be the same file.
type KeyPair struct {
	Cert, Key string
}

// Load reads and parses the two files.
func (p KeyPair) Load() (*tls.Certificate, Faults) {
	chain, err := readPEM(p.Cert)
	if err != nil {
		return nil, faultsOf(p.Cert, err)
	}
	key, err := readPEM(p.Key)
	if err != nil {
		return nil, faultsOf(p.Key, err)
	}
	cert, err := tls.X509KeyPair([]byte(chain), []byte(key))
	if err != nil {
		return nil, faultsOf(p.Cert, invalid("this makes no pair with the key in "+p.Key+": "+strings.TrimPrefix(err.Error(), "tls: "),
			"name the chain as cert, with the host's own certificate first, and its unencrypted key as key, both in PEM"))
	}
	return &cert, nil
}

// readPEM returns the text of a PEM file, cleaned so that Go's PEM decoder finds every block.
func readPEM(name string) (string, error) {
	v := readVersion(name)
	if v.unreadable != "" {
		return "", invalid(v.unreadable, unreadableFix)
	}
	text, err := decodeText([]byte(v.content))
	if err != nil || !strings.Contains(text, "-----BEGIN ") {
		return "", invalid("this is not a PEM file", "name one that has a -----BEGIN line; openssl converts DER and PKCS #12")
	}
	// Files joined with cat keep their byte-order marks, and may lack a line end between them.
	return strings.NewReplacer("\ufeff", "", "-----BEGIN ", "\n-----BEGIN ").Replace(text), nil
}

// readTLS reads the server file's tls section. A cert and key directly in the section become the first certificate.
func (r *serverReader) readTLS(n *node) error {
	r.TLS = TLS{}
	var single KeyPair
	found := r.readSection(n, r.keyPairFields(&single).with(fields{
		"redirect":     value(&r.TLS.NoRedirect, parseNegatedBool),
		"certificates": r.each(r.readCertificateEntry),
		"acme":         r.readACME,
	}))
	if single == (KeyPair{}) || found.HasErrors() {
		return nil
	}
	return r.TLS.insertCertificate(0, single)
}

// readCertificateEntry reads one item of tls.certificates, and appends its two paths to the certificates. It opens neither file.
func (r *serverReader) readCertificateEntry(n *node) error {
	var p KeyPair
	return r.readAndCheck(n, r.keyPairFields(&p), func() error { return r.TLS.insertCertificate(len(r.TLS.Certificates), p) })
}

func (d *decoder) keyPairFields(p *KeyPair) fields {
	cert := atMostOnce(new(string), value(&p.Cert, d.resolvePEMPath))
	key := atMostOnce(new(string), value(&p.Key, d.resolvePEMPath))
	return fields{"cert": cert, "cert_file": cert, "key": key, "key_file": key}
}

// insertCertificate inserts p at index i of the certificates, with the certificate's file as the key's
// if no other is set. If p names no certificate, it inserts p all the same, and returns an error.
func (t *TLS) insertCertificate(i int, p KeyPair) error {
	p.Key = cmp.Or(p.Key, p.Cert)
	t.Certificates = slices.Insert(t.Certificates, i, p)
	if p.Cert == "" {
		return invalid("the pair has no certificate", "name its file as cert")
	}
	return nil
}

// resolvePEMPath is like resolvePath, but rejects PEM text. A pasted key must not be
// treated as a path, which errors quote.
func (d *decoder) resolvePEMPath(s string) (string, error) {
	if strings.Contains(s, "-----BEGIN") || strings.Contains(s, "\n") {
		return "", invalid("this takes a file's path, not its content", "save it in a file, and name that")
	}
	return d.resolvePath(s)
}
