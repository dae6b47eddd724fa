package config

import (
	"cmp"
	"crypto/tls"
	"strings"
)

// TLS says where certificates come from.
type TLS struct {
	// NoRedirect leaves plain HTTP served beside HTTPS.
	NoRedirect   bool
	Certificates []KeyPair
	// ACME is nil if no certificates are to be ordered.
	ACME *ACME
}

// KeyPair names the PEM files of a certificate chain and its key, which may be one file.
type KeyPair struct {
	Cert, Key string
}

// Load reads the pair as it is now.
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
		return nil, faultsOf(p.Cert, wrong("this makes no pair with the key in "+p.Key+": "+strings.TrimPrefix(err.Error(), "tls: "),
			"name the chain as cert, with the host's own certificate first, and its unencrypted key as key, both in PEM"))
	}
	return &cert, nil
}

func readPEM(name string) (string, error) {
	v := versionOf(name)
	if v.unreadable != "" {
		return "", wrong(v.unreadable, "check the path and its permissions")
	}
	text, err := decodeText([]byte(v.content))
	if err != nil || !strings.Contains(text, "-----BEGIN ") {
		return "", wrong("this is not a PEM file", "name one that has a -----BEGIN line; openssl converts DER and PKCS #12")
	}
	// Files joined with cat keep their byte-order marks, and may lack a line end between them.
	return strings.NewReplacer("\ufeff", "", "-----BEGIN ", "\n-----BEGIN ").Replace(text), nil
}

func (d *decoder) tls(into *TLS, dir string) reader {
	return func(n *node) error {
		var t TLS
		var single KeyPair
		before := len(d.faults)
		d.read(n, d.section(single.fields(dir).with(fields{
			"redirect":     value(&t.NoRedirect, parseOpposite),
			"certificates": d.each(d.keyPair(&t.Certificates, dir)),
			"acme":         func(n *node) error { t.ACME = new(ACME); return d.acme(t.ACME, dir)(n) },
		})))
		*into = t
		if single == (KeyPair{}) || d.faults[before:].HasErrors() {
			return nil
		}
		err := single.finish()
		into.Certificates = append([]KeyPair{single}, t.Certificates...)
		return err
	}
}

func (d *decoder) keyPair(into *[]KeyPair, dir string) reader {
	return func(n *node) error {
		var p KeyPair
		before := len(d.faults)
		if d.read(n, d.section(p.fields(dir))); d.faults[before:].HasErrors() {
			return nil
		}
		err := p.finish()
		*into = append(*into, p)
		return err
	}
}

func (p *KeyPair) fields(dir string) fields {
	cert := once(new(string), value(&p.Cert, pemPathFrom(dir)))
	key := once(new(string), value(&p.Key, pemPathFrom(dir)))
	return fields{"cert": cert, "cert_file": cert, "key": key, "key_file": key}
}

func (p *KeyPair) finish() error {
	if p.Cert == "" {
		return wrong("the pair has no certificate", "name its file as cert")
	}
	p.Key = cmp.Or(p.Key, p.Cert)
	return nil
}

// pemPathFrom keeps a pasted key from being taken for a path, which faults quote.
func pemPathFrom(dir string) func(string) (string, error) {
	return func(s string) (string, error) {
		if strings.Contains(s, "-----BEGIN") || strings.Contains(s, "\n") {
			return "", wrong("this takes a file's path, not its content", "save it in a file, and name that")
		}
		return pathFrom(dir)(s)
	}
}

// parseOpposite reads a setting that is on by default into a field whose zero value says so.
func parseOpposite(s string) (bool, error) {
	on, err := parseBool(s)
	return !on, err
}
