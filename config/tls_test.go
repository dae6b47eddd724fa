package config

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func loadTLS(t *testing.T, dir, text string) (TLS, Faults) {
	t.Helper()
	root, err := readYAML(write(t, dir, "d.yaml", text))
	if err != nil {
		t.Fatal(err)
	}
	r := serverReader{decoder: decoder{dir: dir}}
	r.read(root, r.readTLS)
	return r.TLS, r.faults
}

func TestTLSIsRead(t *testing.T) {
	t.Setenv("TSIG_KEY", "aHVudGVyMg\n")
	dir := t.TempDir()
	settings, faults := loadTLS(t, dir, `
redirect: no
cert: both.pem
certificates: [{cert_file: a.crt, key_file: a.key}]
acme:
  ca: staging
  domains: [Example.com, "*.example.com"]
  on_demand_under: ["*.example.org"]
  dns:
    provider: rfc2136
    server: 127.0.0.1
    key_name: k
    key: ${TSIG_KEY}
`)
	same(t, faults, nil)
	in := func(name string) string { return filepath.Join(dir, name) }
	same(t, settings, TLS{
		NoRedirect:   true,
		Certificates: []KeyPair{{in("both.pem"), in("both.pem")}, {in("a.crt"), in("a.key")}},
		ACME: &ACME{
			Directory: LetsEncryptStaging, Domains: []string{"example.com", "*.example.com"}, OnDemandUnder: []string{"example.org"},
			Challenges: []Challenge{HTTP01, TLSALPN01, DNS01},
			DNS: DNS{
				Provider: RFC2136, Server: "127.0.0.1:53", KeyName: "k", KeyAlgorithm: "hmac-sha256", Key: "aHVudGVyMg==",
				PropagationTimeout: 2 * time.Minute,
			},
		},
	})
}

func TestTLSFaultsSayTheWayOutAndKeepTheSecret(t *testing.T) {
	for text, want := range map[string]string{
		"key: a.key":                          "has no certificate",
		"key: '-----BEGIN hunter2'":           "not its content",
		"acme: {domains: ['*.a.com']}":        "only through DNS",
		"acme: {domains: [192.0.2.1]}":        "a name for a certificate",
		"acme: {on_demand: false}":            "list domains",
		"acme: {challenges: [dns-01]}":        "add dns",
		"acme: {email: ops}":                  "not an email address",
		"acme: {ca: 'https://a:hunter2@b'}":   "has no user",
		"acme: {eab: {key_id: a}}":            "both key_id and hmac_key",
		"acme: {dns: {key: hunter2!}}":        "not in base64",
		"acme: {dns: {api_token: hunter2}}":   "has no provider",
		"acme: {dns: {provider: cloudflare}}": "takes api_token",
	} {
		_, faults := loadTLS(t, t.TempDir(), text)
		mentions(t, faults, want)
		if strings.Contains(fmt.Sprint(faults), "hunter2") {
			t.Errorf("%v holds the secret", faults)
		}
	}
}
