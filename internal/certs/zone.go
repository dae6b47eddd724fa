package certs

import (
	"github.com/caddyserver/certmagic"

	"dormouse/config"
)

// zoneOf returns the libdns provider that writes DNS-01 records, or nil if none is set.
// None is built in, so without a stand-in it refuses every provider.
func zoneOf(settings config.DNS, standIn certmagic.DNSProvider) (certmagic.DNSProvider, config.Faults) {
	if settings.Provider == "" || standIn != nil {
		return standIn, nil
	}
	return nil, config.Faults{{
		Severity: config.Error, Place: "tls.acme.dns", Problem: "this build of dormouse has no " + string(settings.Provider) + " provider",
		Fix: "get the wildcard with another ACME client and name its files in tls.certificates, or use on_demand_under",
	}}
}
