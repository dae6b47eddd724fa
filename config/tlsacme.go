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

// The directories of Let's Encrypt.
const (
	LetsEncrypt        = "https://acme-v02.api.letsencrypt.org/directory"
	LetsEncryptStaging = "https://acme-staging-v02.api.letsencrypt.org/directory"
)

// Challenge is a way to prove to a certificate authority that a name is ours.
type Challenge string

// The challenges.
const (
	HTTP01    Challenge = "http-01"
	TLSALPN01 Challenge = "tls-alpn-01"
	DNS01     Challenge = "dns-01"
)

// ACME says where to order certificates, and for which names.
type ACME struct {
	Email, Directory string
	// Roots is the PEM text that the directory is trusted by, or empty for the system's roots.
	Roots string
	// EABKeyID and EABKey, in unpadded base64url, bind the account to one that the authority knows.
	EABKeyID string
	EABKey   Secret

	// Domains are ordered ahead. They may be wildcards.
	Domains    []string
	NoOnDemand bool
	// OnDemandUnder are the domains directly under which an alias without dots gets a certificate.
	OnDemandUnder []string

	// Challenges are tried in order. A wildcard takes DNS01 whatever they are.
	Challenges []Challenge
	// DNS has no Provider if it is not set.
	DNS DNS
}

// DNSProvider is a way to write to a DNS zone.
type DNSProvider string

// The DNS providers.
const (
	RFC2136    DNSProvider = "rfc2136"
	Cloudflare DNSProvider = "cloudflare"
)

// DNS says how to answer DNS01.
type DNS struct {
	Provider DNSProvider

	// Server takes RFC2136 updates that are signed with the TSIG key, which is in base64.
	Server, KeyName, KeyAlgorithm string
	Key                           Secret
	// APIToken is Cloudflare's.
	APIToken Secret

	// Resolvers are asked for the zone and the record, in place of the system's and the zone's own servers.
	Resolvers          []string
	PropagationTimeout time.Duration
}

func (d *decoder) acme(a *ACME, dir string) reader {
	return func(n *node) error {
		*a = ACME{Directory: LetsEncrypt}
		before := len(d.faults)
		directory := once(new(string), value(&a.Directory, parseDirectory))
		d.read(n, d.section(fields{
			"email":     value(&a.Email, fromEnvironment(parseEmail)),
			"directory": directory,
			"ca":        directory,
			"ca_root":   value(&a.Roots, rootsFrom(dir)),
			"eab": d.section(fields{
				"key_id":   value(&a.EABKeyID, fromEnvironment(parseText)),
				"hmac_key": value(&a.EABKey, fromEnvironment(base64Key(base64.RawURLEncoding))),
			}),
			"domains":         values(&a.Domains, parseCertificateName),
			"on_demand":       value(&a.NoOnDemand, parseOpposite),
			"on_demand_under": values(&a.OnDemandUnder, func(s string) (string, error) { return parseHost(strings.TrimPrefix(s, "*.")) }),
			"challenges":      optional(values(&a.Challenges, oneOf("a challenge", HTTP01, TLSALPN01, DNS01))),
			"dns":             optional(d.acmeDNS(&a.DNS)),
		}))
		if d.faults[before:].HasErrors() {
			return nil
		}
		if a.Challenges == nil {
			a.Challenges = []Challenge{HTTP01, TLSALPN01}
			if a.DNS.Provider != "" {
				a.Challenges = append(a.Challenges, DNS01)
			}
		}
		return a.check()
	}
}

func (a *ACME) check() error {
	isWildcard := func(name string) bool { return strings.HasPrefix(name, "*.") }
	switch {
	case (a.EABKeyID == "") != (a.EABKey == ""):
		return wrong("eab takes both key_id and hmac_key", "add the other, or remove eab")
	case len(a.Challenges) == 0:
		return wrong("no challenge is allowed", "list one, or leave challenges out")
	case a.NoOnDemand && len(a.Domains) == 0:
		return wrong("no certificate would ever be ordered", "list domains, or turn on_demand on")
	case a.DNS.Provider == "" && slices.ContainsFunc(a.Domains, isWildcard):
		return wrong("a wildcard can be proved only through DNS", "add dns, or name the domain in on_demand_under for a certificate per host")
	case a.DNS.Provider == "" && slices.Contains(a.Challenges, DNS01):
		return wrong("dns-01 needs a way to write to the zone", "add dns, or remove the challenge")
	}
	return nil
}

func (d *decoder) acmeDNS(s *DNS) reader {
	return func(n *node) error {
		*s = DNS{KeyAlgorithm: "hmac-sha256", PropagationTimeout: 2 * time.Minute}
		before := len(d.faults)
		d.read(n, d.section(fields{
			"provider":            value(&s.Provider, oneOf("a DNS provider", RFC2136, Cloudflare)),
			"server":              value(&s.Server, parseNameServer),
			"key_name":            value(&s.KeyName, parseText),
			"key_algorithm":       value(&s.KeyAlgorithm, oneOf("a TSIG algorithm", "hmac-sha1", "hmac-sha224", "hmac-sha256", "hmac-sha384", "hmac-sha512")),
			"key":                 value(&s.Key, fromEnvironment(base64Key(base64.StdEncoding))),
			"api_token":           value(&s.APIToken, fromEnvironment(parseSecret)),
			"resolvers":           values(&s.Resolvers, parseNameServer),
			"propagation_timeout": value(&s.PropagationTimeout, parsePositiveDuration),
		}))
		if d.faults[before:].HasErrors() {
			return nil
		}
		return s.check()
	}
}

func (s *DNS) check() error {
	switch {
	case s.Provider == "":
		return wrong("dns has no provider", "add provider: rfc2136 or provider: cloudflare")
	case s.Provider == RFC2136 && (s.Server == "" || s.KeyName == "" || s.Key == "" || s.APIToken != ""):
		return wrong("rfc2136 takes server, key_name and key, and no api_token", "add or remove them")
	case s.Provider == Cloudflare && (s.APIToken == "" || s.Server+s.KeyName+string(s.Key) != ""):
		return wrong("cloudflare takes api_token, and no server, key_name or key", "add or remove them")
	}
	return nil
}

func parseDirectory(s string) (string, error) {
	switch spelling.Fold(s) {
	case "letsencrypt":
		return LetsEncrypt, nil
	case "staging":
		return LetsEncryptStaging, nil
	}
	u, err := parseURL(s)
	if err != nil || u.Scheme != "https" || u.User != nil {
		return "", wrong("this is not an ACME directory", "write letsencrypt, staging, or an address that begins with https:// and has no user")
	}
	return u.String(), nil
}

func parseEmail(s string) (string, error) {
	if address, err := mail.ParseAddress(s); s != "" && (err != nil || address.Address != s) {
		return "", wrong("this is not an email address", "write one such as ops@example.com, or leave it out")
	}
	return s, nil
}

func rootsFrom(dir string) func(string) (string, error) {
	return func(s string) (string, error) {
		name, err := pemPathFrom(dir)(s)
		if err != nil {
			return "", err
		}
		text, err := readPEM(name)
		if err == nil && !x509.NewCertPool().AppendCertsFromPEM([]byte(text)) {
			return "", wrong(name+" holds no certificate", "name the PEM file of the authority's root")
		}
		return text, err
	}
}

// base64Key takes a key in either alphabet, padded or not, and returns it in the encoding given.
func base64Key(encoding *base64.Encoding) func(string) (Secret, error) {
	return func(s string) (Secret, error) {
		key, err := base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(s))
		if err != nil {
			return "", wrong("the key is not in base64", "copy it whole, as it was given to you")
		}
		return Secret(encoding.EncodeToString(key)), nil
	}
}

func parseCertificateName(s string) (string, error) {
	rest, wildcard := strings.CutPrefix(s, "*.")
	host, err := parseHost(rest)
	if err != nil || strings.Contains(host, "_") || net.ParseIP(host) != nil {
		return "", notA(s, "a name for a certificate", `write one such as example.com or "*.example.com"`)
	}
	if wildcard {
		host = "*." + host
	}
	return host, nil
}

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
