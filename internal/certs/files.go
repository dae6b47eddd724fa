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

// files are the pairs in force, in the order of the settings.
type files []pair

type pair struct {
	names             config.KeyPair
	certFile, keyFile *config.File
	// cert is the last good version, and broken says why the files are not that.
	cert   *tls.Certificate
	broken config.Faults
}

// with returns the pairs wanted. Those in force are kept as they are, so that
// a reload in the middle of a renewal does not fail.
func (fs files) with(wanted []config.KeyPair) (next files, faults config.Faults) {
	for _, names := range wanted {
		if i := slices.IndexFunc(fs, func(p pair) bool { return p.names == names }); i >= 0 {
			next = append(next, fs[i])
			continue
		}
		// Followed before it is read, so that no change falls between the two.
		p := pair{names: names, certFile: config.FollowFile(names.Cert), keyFile: config.FollowFile(names.Key)}
		if p.cert, p.broken = names.Load(); p.cert != nil {
			next = append(next, p)
		}
		faults = append(faults, p.broken...)
	}
	return next, faults
}

func (fs files) reloaded(log *slog.Logger) files {
	next := slices.Clone(fs)
	for i := range next {
		next[i].reload(log)
	}
	return next
}

func (p *pair) reload(log *slog.Logger) {
	if certChanged, keyChanged := p.certFile.Changed(), p.keyFile.Changed(); !certChanged && !keyChanged {
		return
	}
	cert, broken := p.names.Load()
	for i := range broken {
		broken[i].Effect = "the last good pair stays in force"
	}
	broken.LogNew(log, p.broken)
	if p.broken = broken; cert != nil {
		p.cert = cert
		log.Info("certificate reloaded", "file", p.names.Cert, "expires", cert.Leaf.NotAfter)
	}
}

// choose returns the best pair for host, if any is for it: one that is in date,
// then one that the client can use, then one that is no wildcard, then the first.
func (fs files) choose(host string, hello *tls.ClientHelloInfo) (best *tls.Certificate) {
	bestRank := -1
	for _, p := range fs {
		if !p.covers(host) {
			continue
		}
		rank := 0
		if inDate(p.cert) {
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

func (fs files) cover(host string) bool {
	if len(fs) > 1 && net.ParseIP(strings.Trim(host, "[]")) != nil {
		fs = fs[:1] // an address is never sent as a server name
	}
	return slices.ContainsFunc(fs, func(p pair) bool { return p.covers(host) })
}

func (p pair) covers(host string) bool { return p.cert.Leaf.VerifyHostname(host) == nil }

func (fs files) faults() (faults config.Faults) {
	for _, p := range fs {
		faults = append(faults, p.broken...)
		report := func(severity config.Severity, problem, fix string) {
			faults = append(faults, config.Fault{Severity: severity, Place: p.names.Cert, Problem: problem, Fix: fix})
		}
		switch leaf, now := p.cert.Leaf, time.Now(); {
		case now.After(leaf.NotAfter):
			report(config.Error, "the certificate expired at "+stamp(leaf.NotAfter), "renew it")
		case now.Before(leaf.NotBefore):
			report(config.Error, "the certificate is not valid until "+stamp(leaf.NotBefore), "check this machine's clock")
		case len(leaf.DNSNames)+len(leaf.IPAddresses) == 0:
			report(config.Warning, "the certificate names no host, so browsers refuse it", "make one with a subjectAltName")
		case leaf.NotAfter.Sub(now) < min(leaf.NotAfter.Sub(leaf.NotBefore)/10, 14*24*time.Hour):
			report(config.Warning, "the certificate expires at "+stamp(leaf.NotAfter), "renew it")
		}
	}
	return faults
}

func inDate(cert *tls.Certificate) bool {
	now := time.Now()
	return !now.Before(cert.Leaf.NotBefore) && !now.After(cert.Leaf.NotAfter)
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
