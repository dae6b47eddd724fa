package proxy

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
)

// opensslCertificate is for 127.0.0.1. Go refuses to make one with a negative serial number.
func opensslCertificate(t *testing.T, serial string) (certificate tls.Certificate, roots *x509.CertPool) {
	t.Helper()
	dir := t.TempDir()
	testenv.Run(t, testenv.Program(t, "openssl"), "req", "-x509", "-newkey", "rsa:1024", "-nodes", "-subj", "/CN=appliance", "-set_serial", serial,
		"-addext", "subjectAltName=IP:127.0.0.1", "-keyout", filepath.Join(dir, "key"), "-out", filepath.Join(dir, "certificate"))
	read := func(name string) []byte {
		text, err := os.ReadFile(filepath.Join(dir, name))
		testenv.Check(t, err)
		return text
	}
	leaf, _ := pem.Decode(read("certificate"))
	key, _ := pem.Decode(read("key"))
	private, err := x509.ParsePKCS8PrivateKey(key.Bytes)
	testenv.Check(t, err)
	roots = x509.NewCertPool()
	roots.AppendCertsFromPEM(read("certificate"))
	return tls.Certificate{Certificate: [][]byte{leaf.Bytes}, PrivateKey: private}, roots
}

func tlsApp(settings *tls.Config) app {
	return func(r *rig, address string) func() {
		s := &http.Server{Handler: http.HandlerFunc(hello), ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)}
		l := tls.NewListener(r.listen(address), settings)
		go func() { _ = s.Serve(l) }()
		return func() {
			s.Close()
			l.Close() // Serve may not have begun
		}
	}
}

func TestOldApplianceIsServedOnlyWithoutVerification(t *testing.T) {
	for name, c := range map[string]struct {
		serial         string
		version, suite uint16
		verified       int
	}{
		"up to date":       {"5", tls.VersionTLS12, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, 200},
		"negative serial":  {"-5", tls.VersionTLS12, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, 502},
		"RSA key exchange": {"5", tls.VersionTLS12, tls.TLS_RSA_WITH_AES_256_GCM_SHA384, 502},
		"CBC with SHA-256": {"5", tls.VersionTLS12, tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256, 502},
		"TLS 1.0":          {"5", tls.VersionTLS10, tls.TLS_RSA_WITH_AES_128_CBC_SHA, 502},
	} {
		t.Run(name, func(t *testing.T) {
			certificate, roots := opensslCertificate(t, c.serial)
			appliance := tlsApp(&tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: c.version, MaxVersion: c.version, CipherSuites: []uint16{c.suite}})

			r := newRig(t, config.HTTPS, appliance, func(r *rig) { r.Sleep.WakeTimeout = testTimeout / 2 })
			r.want(r.get("/"), 200, "hello")

			r = newRig(t, config.HTTPS, appliance, func(r *rig) { r.TLS, r.Health.Disabled = config.BackendTLS{Roots: roots}, true })
			equal(t, r.get("/").status, c.verified)
		})
	}
}
