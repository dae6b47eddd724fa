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
	// keepTurnedAway is how long a host that was turned away is reported.
	keepTurnedAway = time.Hour

	acmePlace = "tls.acme"
)

func (k *keeper) faults() (faults config.Faults) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for name, e := range k.entries {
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
	if time.Since(k.turnedAwayAt) < keepTurnedAway {
		faults = append(faults, config.Fault{
			Severity: config.Warning, Place: acmePlace,
			Problem: "no certificate was ordered for " + k.turnedAway + ", which only an alias without dots matches",
			Fix:     "if " + parent(k.turnedAway) + " is yours, add it to on_demand_under",
		})
	}
	return faults
}

// fault is only a warning while clients are served, or if the host may be a stranger's.
func (e *entry) fault(name string) config.Fault {
	f := config.Fault{
		Severity: config.Warning, Place: acmePlace,
		Problem: fmt.Sprintf("the order for %s failed: %v", name, e.err),
		Fix:     "check that the name leads to this machine, and that the authority can reach ports 80 or 443",
		Effect:  "not tried again before " + stamp(e.due),
	}
	if errors.Is(e.err, store.ErrUnavailable) {
		f.Fix = "bring the database back"
	} else if isWildcard(name) {
		f.Fix = "check tls.acme.dns"
	}
	switch {
	case e.usable():
		f.Effect += "; the certificate in force expires at " + stamp(e.cert.Leaf.NotAfter)
	case e.cert != nil:
		f.Severity, f.Effect = config.Error, f.Effect+"; its certificate expired at "+stamp(e.cert.Leaf.NotAfter)
	case e.listed:
		f.Severity = config.Error
	}
	return f
}
