package certs

import (
	"net"
	"slices"
	"strings"

	"github.com/caddyserver/certmagic"
	"golang.org/x/net/publicsuffix"

	"dormouse/config"
)

// The limits of DNS, from RFC 1035, section 2.3.4.
const maxName, maxLabel = 253, 63

// subject returns the name on the certificate that host is to have, and whether it is among the domains.
func subject(settings *config.ACME, host string) (name string, listed bool) {
	if wildcard := "*." + parent(host); slices.Contains(settings.Domains, wildcard) {
		return wildcard, true
	}
	return host, slices.Contains(settings.Domains, host)
}

// vouched reports whether host is directly under a domain that the operator
// named. Any depth would let a stranger think up wiki.a.example.com, wiki.b.example.com and so on.
func vouched(settings *config.ACME, host string) bool {
	return slices.Contains(settings.OnDemandUnder, parent(host)) || slices.Contains(settings.Domains, parent(host))
}

func namesDomains(settings *config.ACME) bool {
	return len(settings.Domains)+len(settings.OnDemandUnder) > 0
}

// orderable reports whether the authority could issue for host, which a client has made up.
func orderable(settings *config.ACME, host string) bool {
	if len(host) > maxName || parent(host) == "" || net.ParseIP(host) != nil {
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

func parent(host string) string {
	_, rest, _ := strings.Cut(host, ".")
	return rest
}

func isWildcard(name string) bool { return strings.HasPrefix(name, "*.") }
