package certs

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
)

const (
	// maxFaults bounds the failed orders that are listed one by one.
	maxFaults = 20
	// reportRefusalFor is how long a host that was refused an order is reported.
	reportRefusalFor = time.Hour

	acmePlace = "tls.acme"
)

// faults reports up to maxFaults names whose last order failed, and counts the rest. It adds the last
// host that was refused an order because its domain is not listed, if that was within reportRefusalFor.
func (r *renewer) faults() (faults config.Faults) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, e := range r.entries {
		if e.err != nil {
			faults = append(faults, e.fault(name))
		}
	}
	slices.SortFunc(faults, func(a, b config.Fault) int { // errors sort before warnings
		return cmp.Or(cmp.Compare(a.Severity, b.Severity), cmp.Compare(a.Problem, b.Problem))
	})
	if more := len(faults) - maxFaults; more > 0 {
		faults = append(faults[:maxFaults], config.Fault{
			Severity: config.Warning, Place: acmePlace, Problem: fmt.Sprintf("%d more orders failed", more), Fix: "see the log",
		})
	}
	if time.Since(r.refusedAt) < reportRefusalFor {
		faults = append(faults, config.Fault{
			Severity: config.Warning, Place: acmePlace,
			Problem: "no certificate was ordered for " + r.refusedHost + ", which only an alias without dots matches",
			Fix:     "if " + parentDomain(r.refusedHost) + " is yours, add it to on_demand_under",
		})
	}
	return faults
}

// fault describes the entry's failed order. It is only a warning while the old certificate is valid, or if
// the host is not listed and has never had a certificate, since a stranger may have made it up.
func (e *entry) fault(name string) config.Fault {
	f := config.Fault{
		Severity: config.Warning, Place: acmePlace,
		Problem: fmt.Sprintf("the order for %s failed: %v", name, e.err),
		Fix:     "check that the name leads to this machine, and that the authority can reach ports 80 or 443",
		Effect:  "not tried again before " + formatTime(e.due),
	}
	if errors.Is(e.err, store.ErrUnavailable) {
		f.Fix = "bring the database back"
	} else if isWildcard(name) {
		f.Fix = "check tls.acme.dns"
	}
	switch {
	case e.usable():
		f.Effect += "; the certificate in force expires at " + formatTime(e.cert.Leaf.NotAfter)
	case e.cert != nil:
		f.Severity, f.Effect = config.Error, f.Effect+"; its certificate expired at "+formatTime(e.cert.Leaf.NotAfter)
	case e.listed:
		f.Severity = config.Error
	}
	return f
}
