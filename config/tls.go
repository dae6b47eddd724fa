package config

import (
	"cmp"
	"crypto/tls"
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

// tlsReader returns a reader of the server file's tls section. A cert and key
// directly in the section become the first of the certificates.
func (d *decoder) tlsReader(into *TLS, dir string) reader {
	return func(n *node) error {
		var t TLS
		var single KeyPair
		found := d.readSection(n, single.fields(dir).with(fields{
			"redirect":     value(&t.NoRedirect, parseNegatedBool),
			"certificates": d.each(d.keyPairReader(&t.Certificates, dir)),
			"acme":         d.acmeReader(&t.ACME, dir),
		}))
		*into = t
		if single == (KeyPair{}) || found.HasErrors() {
			return nil
		}
		err := single.finish()
		into.Certificates = append([]KeyPair{single}, t.Certificates...)
		return err
	}
}

// keyPairReader returns a reader of one item of tls.certificates, which it appends to into.
func (d *decoder) keyPairReader(into *[]KeyPair, dir string) reader {
	return func(n *node) error {
		var p KeyPair
		if d.readSection(n, p.fields(dir)).HasErrors() {
			return nil
		}
		err := p.finish()
		*into = append(*into, p)
		return err
	}
}

// fields returns the readers of the paths of the certificate and the key, which start from dir if they are relative.
func (p *KeyPair) fields(dir string) fields {
	cert := atMostOnce(new(string), value(&p.Cert, pemPathParser(dir)))
	key := atMostOnce(new(string), value(&p.Key, pemPathParser(dir)))
	return fields{"cert": cert, "cert_file": cert, "key": key, "key_file": key}
}

// finish checks that the pair has a certificate, and uses the certificate's file for the key if no other is set.
func (p *KeyPair) finish() error {
	if p.Cert == "" {
		return invalid("the pair has no certificate", "name its file as cert")
	}
	p.Key = cmp.Or(p.Key, p.Cert)
	return nil
}

// pemPathParser is like pathParser, but rejects PEM text. A pasted key must not be
// treated as a path, which errors quote.
func pemPathParser(dir string) func(string) (string, error) {
	return func(s string) (string, error) {
		if strings.Contains(s, "-----BEGIN") || strings.Contains(s, "\n") {
			return "", invalid("this takes a file's path, not its content", "save it in a file, and name that")
		}
		return pathParser(dir)(s)
	}
}

// parseNegatedBool parses a boolean and returns its negation. It is for a setting
// that is on by default, and is stored in a field such as NoRedirect.
func parseNegatedBool(s string) (bool, error) {
	on, err := parseBool(s)
	return !on, err
}
