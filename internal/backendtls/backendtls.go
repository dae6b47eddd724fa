// Package backendtls configures TLS connections to apps, for requests and probes alike.
package backendtls

import (
	"crypto/tls"
	"errors"
	"strings"

	"dormouse/config"
)

var errNegativeSerial = errors.New("the certificate has a negative serial number; replace it, or set no_tls_verify")

// Config returns the client configuration for a route's settings. With SkipVerify, it also accepts old
// protocols and ciphers. Without it, it also rejects a certificate with a negative serial number.
func Config(settings config.BackendTLS) *tls.Config {
	if settings.SkipVerify {
		return unverifiedConfig(settings.ServerName)
	}
	return &tls.Config{ServerName: settings.ServerName, RootCAs: settings.Roots, VerifyConnection: rejectNegativeSerial}
}

// unverifiedConfig returns a configuration that skips certificate verification, and also accepts the
// old protocols of appliances. Refusing those would protect little, since anyone on the path can
// already pose as the app. An app that supports better protocols still negotiates them.
func unverifiedConfig(serverName string) *tls.Config {
	var suites []uint16
	for _, suite := range append(tls.CipherSuites(), tls.InsecureCipherSuites()...) {
		if !strings.Contains(suite.Name, "_RC4_") {
			suites = append(suites, suite.ID)
		}
	}
	return &tls.Config{
		InsecureSkipVerify: true, //nolint:gosec // the operator's choice
		ServerName:         serverName,
		MinVersion:         tls.VersionTLS10,
		CipherSuites:       suites,
		// A post-quantum key share spreads the first message over two packets, which some appliances cannot read.
		CurvePreferences: []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521},
		// Some appliances ask for an optional client certificate this way, after they have seen the request.
		Renegotiation: tls.RenegotiateFreelyAsClient,
	}
}

// rejectNegativeSerial fails a connection whose certificate has a negative serial number,
// which is Go's default. go.mod turns that default off with x509negativeserial=1, because
// it cannot be turned off for unverified connections alone.
func rejectNegativeSerial(state tls.ConnectionState) error {
	for _, certificate := range state.PeerCertificates {
		if certificate.SerialNumber.Sign() < 0 {
			return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: errNegativeSerial}
		}
	}
	return nil
}
