package certs

import (
	"net"
	"slices"
	"strings"

	"github.com/caddyserver/certmagic"
	"golang.org/x/net/publicsuffix"

	"dormouse/config"
)

// maxName and maxLabel are the limits of DNS, from RFC 1035, section 2.3.4.
const maxName, maxLabel = 253, 63

// certificateName returns the name of the certificate that serves host: a listed wildcard that matches
// it, or else host itself. listed says whether that name is in the settings' domains.
func certificateName(settings *config.ACME, host string) (name string, listed bool) {
	if wildcard := "*." + parentDomain(host); slices.Contains(settings.Domains, wildcard) {
		return wildcard, true
	}
	return host, slices.Contains(settings.Domains, host)
}

// underListedDomain reports whether host is directly under a domain in the settings. If any depth
// counted, a stranger could cause orders for wiki.a.example.com, wiki.b.example.com and so on.
func underListedDomain(settings *config.ACME, host string) bool {
	return slices.Contains(settings.OnDemandUnder, parentDomain(host)) || slices.Contains(settings.Domains, parentDomain(host))
}

// listsDomains reports whether the settings list any domain, for certificates or for orders on demand.
func listsDomains(settings *config.ACME) bool {
	return len(settings.Domains)+len(settings.OnDemandUnder) > 0
}

// isOrderable reports whether host, which comes from a client, is a valid DNS name in lower case with
// at least two labels, and not an IP address. For Let's Encrypt it must also be a public name.
func isOrderable(settings *config.ACME, host string) bool {
	if len(host) > maxName || parentDomain(host) == "" || net.ParseIP(host) != nil {
		return false
	}
	for label := range strings.SplitSeq(host, ".") {
		if label == "" || len(label) > maxLabel || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
			return false
		}
	}
	if settings.Directory != config.LetsEncrypt && settings.Directory != config.LetsEncryptStaging {
		return true // a private authority may well issue for wiki.lan
	}
	suffix, icann := publicsuffix.PublicSuffix(host)
	return (icann || strings.Contains(suffix, ".")) && !certmagic.SubjectIsInternal(host)
}

// parentDomain returns host without its first label.
func parentDomain(host string) string {
	_, rest, _ := strings.Cut(host, ".")
	return rest
}

func isWildcard(name string) bool { return strings.HasPrefix(name, "*.") }
