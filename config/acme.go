package config

import (
	"crypto/x509"
	"encoding/base64"
	"net"
	"net/mail"
	"slices"
	"strings"
	"time"

	"dormouse/internal/spelling"
)

// The URLs of the ACME directories of Let's Encrypt.
const (
	LetsEncrypt        = "https://acme-v02.api.letsencrypt.org/directory"
	LetsEncryptStaging = "https://acme-staging-v02.api.letsencrypt.org/directory"
)

// Challenge is an ACME method of proving control of a domain name to a certificate authority.
type Challenge string

// The ACME challenges.
const (
	HTTP01    Challenge = "http-01"
	TLSALPN01 Challenge = "tls-alpn-01"
	DNS01     Challenge = "dns-01"
)

// ACME says where to order certificates, and for which names.
type ACME struct {
	// Email is the account's contact address, and Directory is the URL of the authority's ACME directory.
	Email, Directory string
	// Roots is the PEM text of the authorities that the directory's own certificate is
	// verified with, or empty for the system's.
	Roots string
	// EABKeyID and EABKey are the external account binding, which links the ACME account to an
	// account that the authority already knows. EABKey is in unpadded base64url.
	EABKeyID string
	EABKey   Secret

	// Domains are the names whose certificates are ordered in advance. They may be wildcards.
	Domains []string
	// NoOnDemand turns off ordering a certificate when a client first asks for a route's host name.
	NoOnDemand bool
	// OnDemandUnder lists the domains directly under which an alias without dots gets a certificate on demand.
	OnDemandUnder []string

	// Challenges are tried in this order. A wildcard always uses DNS01.
	Challenges []Challenge
	// DNS configures the DNS01 challenge. Its Provider is empty if that is not configured.
	DNS DNS
}

// DNSProvider names a way to write records to a DNS zone.
type DNSProvider string

// The DNS providers: dynamic updates as in RFC 2136, or Cloudflare's API.
const (
	RFC2136    DNSProvider = "rfc2136"
	Cloudflare DNSProvider = "cloudflare"
)

// DNS says how to publish the records of the [DNS01] challenge.
type DNS struct {
	Provider DNSProvider

	// Server is the name server that accepts RFC2136 updates. KeyName, KeyAlgorithm
	// and Key are the TSIG key that signs them. Key is in base64.
	Server, KeyName, KeyAlgorithm string
	Key                           Secret
	// APIToken is the token for Cloudflare's API.
	APIToken Secret

	// Resolvers, if set, are the name servers to query for the zone and the record, in
	// place of the system's resolvers and the zone's own servers.
	Resolvers []string
	// PropagationTimeout limits the wait for a new record to become visible.
	PropagationTimeout time.Duration
}

// readACME reads the tls.acme section into r.TLS.ACME, and checks it. Even an empty section turns ACME on, with Let's Encrypt.
func (r *serverReader) readACME(n *node) error {
	a := &ACME{Directory: LetsEncrypt}
	r.TLS.ACME = a
	directory := atMostOnce(new(string), value(&a.Directory, parseACMEDirectory))
	return r.readAndCheck(n, fields{
		"email":     value(&a.Email, fromEnvironment(parseEmail)),
		"directory": directory,
		"ca":        directory,
		"ca_root":   value(&a.Roots, r.readACMERoots),
		"eab": r.section(fields{
			"key_id":   value(&a.EABKeyID, fromEnvironment(parseText)),
			"hmac_key": value(&a.EABKey, fromEnvironment(base64KeyParser(base64.RawURLEncoding))),
		}),
		"domains":         values(&a.Domains, parseCertificateName),
		"on_demand":       value(&a.NoOnDemand, parseNegatedBool),
		"on_demand_under": values(&a.OnDemandUnder, func(s string) (string, error) { return parseHost(strings.TrimPrefix(s, "*.")) }),
		"challenges":      optional(values(&a.Challenges, oneOf("a challenge", HTTP01, TLSALPN01, DNS01))),
		"dns":             optional(r.readACMEDNS),
	}, a.finish)
}

// finish fills in the default challenges. It returns an error if the settings are
// incomplete, or could never obtain a certificate that they ask for.
func (a *ACME) finish() error {
	if a.Challenges == nil {
		a.Challenges = []Challenge{HTTP01, TLSALPN01}
		if a.DNS.Provider != "" {
			a.Challenges = append(a.Challenges, DNS01)
		}
	}
	isWildcard := func(name string) bool { return strings.HasPrefix(name, "*.") }
	switch {
	case (a.EABKeyID == "") != (a.EABKey == ""):
		return invalid("eab takes both key_id and hmac_key", "add the other, or remove eab")
	case len(a.Challenges) == 0:
		return invalid("no challenge is allowed", "list one, or leave challenges out")
	case a.NoOnDemand && len(a.Domains) == 0:
		return invalid("no certificate would ever be ordered", "list domains, or turn on_demand on")
	case a.DNS.Provider == "" && slices.ContainsFunc(a.Domains, isWildcard):
		return invalid("a wildcard can be proved only through DNS", "add dns, or name the domain in on_demand_under for a certificate per host")
	case a.DNS.Provider == "" && slices.Contains(a.Challenges, DNS01):
		return invalid("dns-01 needs a way to write to the zone", "add dns, or remove the challenge")
	}
	return nil
}

func (r *serverReader) readACMEDNS(n *node) error {
	s := &r.TLS.ACME.DNS
	*s = DNS{KeyAlgorithm: "hmac-sha256", PropagationTimeout: 2 * time.Minute}
	return r.readAndCheck(n, fields{
		"provider":            value(&s.Provider, oneOf("a DNS provider", RFC2136, Cloudflare)),
		"server":              value(&s.Server, parseNameServer),
		"key_name":            value(&s.KeyName, parseText),
		"key_algorithm":       value(&s.KeyAlgorithm, oneOf("a TSIG algorithm", "hmac-sha1", "hmac-sha224", "hmac-sha256", "hmac-sha384", "hmac-sha512")),
		"key":                 value(&s.Key, fromEnvironment(base64KeyParser(base64.StdEncoding))),
		"api_token":           value(&s.APIToken, fromEnvironment(parseSecret)),
		"resolvers":           values(&s.Resolvers, parseNameServer),
		"propagation_timeout": value(&s.PropagationTimeout, parsePositiveDuration),
	}, s.check)
}

// check returns an error unless a provider is set, with its own credentials and none of the other provider's.
func (s *DNS) check() error {
	switch {
	case s.Provider == "":
		return invalid("dns has no provider", "add provider: rfc2136 or provider: cloudflare")
	case s.Provider == RFC2136 && (s.Server == "" || s.KeyName == "" || s.Key == "" || s.APIToken != ""):
		return invalid("rfc2136 takes server, key_name and key, and no api_token", "add or remove them")
	case s.Provider == Cloudflare && (s.APIToken == "" || s.Server+s.KeyName+string(s.Key) != ""):
		return invalid("cloudflare takes api_token, and no server, key_name or key", "add or remove them")
	}
	return nil
}

// parseACMEDirectory returns the URL of an ACME directory, given that https URL or the name letsencrypt or staging.
func parseACMEDirectory(s string) (string, error) {
	switch spelling.Fold(s) {
	case "letsencrypt":
		return LetsEncrypt, nil
	case "staging":
		return LetsEncryptStaging, nil
	}
	u, err := parseURL(s)
	if err != nil || u.Scheme != "https" || u.User != nil {
		return "", invalid("this is not an ACME directory", "write letsencrypt, staging, or an address that begins with https:// and has no user")
	}
	return u.String(), nil
}

// parseEmail accepts an email address without a display name, or the empty string.
func parseEmail(s string) (string, error) {
	if address, err := mail.ParseAddress(s); s != "" && (err != nil || address.Address != s) {
		return "", invalid("this is not an email address", "write one such as ops@example.com, or leave it out")
	}
	return s, nil
}

// readACMERoots returns the text of the PEM file at the path s, which must contain a certificate.
func (d *decoder) readACMERoots(s string) (string, error) {
	name, err := d.resolvePEMPath(s)
	if err != nil {
		return "", err
	}
	text, err := readPEM(name)
	if err == nil && !x509.NewCertPool().AppendCertsFromPEM([]byte(text)) {
		return "", invalid(name+" holds no certificate", "name the PEM file of the authority's root")
	}
	return text, err
}

// base64KeyParser returns a parser that accepts a key in either base64 alphabet,
// padded or not, and returns it in the given encoding.
func base64KeyParser(encoding *base64.Encoding) func(string) (Secret, error) {
	return func(s string) (Secret, error) {
		key, err := base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(s))
		if err != nil {
			return "", invalid("the key is not in base64", "copy it whole, as it was given to you")
		}
		return Secret(encoding.EncodeToString(key)), nil
	}
}

// parseCertificateName parses a host name or wildcard that an authority can issue a certificate for.
func parseCertificateName(s string) (string, error) {
	host, err := parseServerName(s)
	if err != nil || strings.Contains(host, "_") || net.ParseIP(strings.TrimPrefix(host, "*.")) != nil {
		return "", notA(s, "a name for a certificate", `write one such as example.com or "*.example.com"`)
	}
	return host, nil
}

// parseNameServer parses HOST or HOST:PORT, and returns HOST:PORT. The default port is 53.
func parseNameServer(s string) (string, error) {
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		host, port = s, "53"
	}
	if host, err = parseHostOrIP(host); err == nil {
		_, err = parsePortNumber(port)
	}
	if err != nil {
		return "", notA(s, "a name server's address", "write one such as ns1.example.com or 192.0.2.1:53")
	}
	return net.JoinHostPort(host, port), nil
}
