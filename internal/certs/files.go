package certs

import (
	"crypto/tls"
	"log/slog"
	"net"
	"slices"
	"strings"
	"time"

	"dormouse/config"
)

// keyPairs are the certificates from files that are in use, in the order of the settings.
type keyPairs []keyPair

// keyPair is a certificate and its key, loaded from two files that are watched for changes.
type keyPair struct {
	paths             config.KeyPair
	certFile, keyFile *config.File
	// cert is the last version that loaded. loadErrors says why the present files do not load, if they do not.
	cert       *tls.Certificate
	loadErrors config.Faults
}

// load returns the wanted key pairs, and the errors of those that cannot be loaded. It reuses the pairs that are
// already in use without reading them, so that a reload in the middle of a renewal does not fail.
func (pairs keyPairs) load(wanted []config.KeyPair) (next keyPairs, faults config.Faults) {
	for _, paths := range wanted {
		if i := slices.IndexFunc(pairs, func(p keyPair) bool { return p.paths == paths }); i >= 0 {
			next = append(next, pairs[i])
			continue
		}
		// The files are watched before they are read, so that no change is missed in between.
		p := keyPair{paths: paths, certFile: config.FollowFile(paths.Cert), keyFile: config.FollowFile(paths.Key)}
		if p.cert, p.loadErrors = paths.Load(); p.cert != nil {
			next = append(next, p)
		}
		faults = append(faults, p.loadErrors...)
	}
	return next, faults
}

// reload loads the pair again if one of its files has changed. If that fails, it
// logs why and keeps the old certificate.
func (p *keyPair) reload(log *slog.Logger) {
	if certChanged, keyChanged := p.certFile.Changed(), p.keyFile.Changed(); !certChanged && !keyChanged {
		return
	}
	cert, loadErrors := p.paths.Load()
	for i := range loadErrors {
		loadErrors[i].Effect = "the last good pair stays in force"
	}
	loadErrors.LogNew(log, p.loadErrors)
	p.loadErrors = loadErrors
	if cert != nil {
		p.cert = cert
		log.Info("certificate reloaded", "file", p.paths.Cert, "expires", cert.Leaf.NotAfter)
	}
}

// choose returns the best certificate that matches host, or nil. In this order it prefers one that is
// valid now, one that the client supports, one that is not a wildcard, and the first.
func (pairs keyPairs) choose(host string, hello *tls.ClientHelloInfo) (best *tls.Certificate) {
	bestRank := -1
	for _, p := range pairs {
		if !p.covers(host) {
			continue
		}
		rank := 0
		if isValidNow(p.cert) {
			rank += 4
		}
		if hello.SupportsCertificate(p.cert) == nil {
			rank += 2
		}
		if slices.ContainsFunc(p.cert.Leaf.DNSNames, func(name string) bool { return strings.EqualFold(name, host) }) {
			rank++
		}
		if rank > bestRank {
			best, bestRank = p.cert, rank
		}
	}
	return best
}

// covers reports whether a client that connects to host would get a matching certificate from the files.
func (pairs keyPairs) covers(host string) bool {
	if len(pairs) > 1 && net.ParseIP(strings.Trim(host, "[]")) != nil {
		pairs = pairs[:1] // clients send no server name for an IP address, and so get the first pair
	}
	return slices.ContainsFunc(pairs, func(p keyPair) bool { return p.covers(host) })
}

func (p keyPair) covers(host string) bool { return p.cert.Leaf.VerifyHostname(host) == nil }

// faults reports the pairs that fail to load, are not valid now, name no host, or expire soon.
func (pairs keyPairs) faults() (faults config.Faults) {
	for _, p := range pairs {
		faults = append(faults, p.loadErrors...)
		report := func(severity config.Severity, problem, fix string) {
			faults = append(faults, config.Fault{Severity: severity, Place: p.paths.Cert, Problem: problem, Fix: fix})
		}
		switch leaf, now := p.cert.Leaf, time.Now(); {
		case now.After(leaf.NotAfter):
			report(config.Error, "the certificate expired at "+formatTime(leaf.NotAfter), "renew it")
		case now.Before(leaf.NotBefore):
			report(config.Error, "the certificate is not valid until "+formatTime(leaf.NotBefore), "check this machine's clock")
		case len(leaf.DNSNames)+len(leaf.IPAddresses) == 0:
			report(config.Warning, "the certificate names no host, so browsers refuse it", "make one with a subjectAltName")
		case leaf.NotAfter.Sub(now) < min(leaf.NotAfter.Sub(leaf.NotBefore)/10, 14*24*time.Hour):
			report(config.Warning, "the certificate expires at "+formatTime(leaf.NotAfter), "renew it")
		}
	}
	return faults
}

func isValidNow(cert *tls.Certificate) bool {
	now := time.Now()
	return !now.Before(cert.Leaf.NotBefore) && !now.After(cert.Leaf.NotAfter)
}

// formatTime formats t for a message, in UTC and RFC 3339.
func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }
