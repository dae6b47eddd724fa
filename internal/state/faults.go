package state

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/store"
)

// maxDamageFaults is how many damaged tenants are named among the faults.
const maxDamageFaults = 20

// Faults returns what an operator has to see to: pools without a workload, sinks
// that have been replaced, and damage that cannot be mended.
func (k *Manager) Faults() (faults config.Faults) {
	records := k.pools.all()
	for _, pool := range slices.Sorted(maps.Keys(records)) {
		switch rec := records[pool]; {
		case rec.retired() && (k.Local.hasTenants(pool) || k.hasRoster(pool)):
			faults = append(faults, config.Fault{
				Severity: config.Warning, Place: "the pool " + pool, Problem: "it has tenants, but no workload", Fix: retiredPoolAdvice(pool),
				Effect: "their files are kept, and they do not start empty in a newer pool",
			})
		case !rec.retired() && rec.Sink.Replaced:
			faults = append(faults, config.Fault{
				Severity: config.Warning, Place: "the sink of " + pool, Problem: "it is not the sink that the pool had, but an empty or another one in its place",
				Fix:    replacedSinkAdvice(pool),
				Effect: "snapshots go to this one, and no local copy is evicted",
			})
		}
	}
	return slices.Concat(faults, k.mappingFaults(), damageFaults(k.damage.each()))
}

func replacedSinkAdvice(pool string) string {
	return fmt.Sprintf(`mount or restore the pool's own, or if that is gone for good, run "dormouse pool accept-sink %s"`, pool)
}

func (k *Manager) mappingFaults() (faults config.Faults) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, pool := range slices.Sorted(maps.Keys(k.vaults)) {
		if !k.pools.get(pool).retired() {
			faults = append(faults, k.vaults[pool].matches.faults()...)
		}
	}
	return faults
}

func damageFaults(damage map[store.Key]Damage) (faults config.Faults) {
	keys := slices.SortedFunc(maps.Keys(damage), func(a, b store.Key) int { return strings.Compare(a.String(), b.String()) })
	for _, key := range keys[:min(len(keys), maxDamageFaults)] {
		fault := config.Fault{
			Severity: config.Warning, Service: key.String(), Place: "its snapshots", Problem: damage[key].String(),
			Fix: `put the object back from a backup and run "dormouse tenant verify", or drop the snapshot with "dormouse tenant delete-snapshot"`,
		}
		if damage[key].Lost != "" {
			fault.Severity, fault.Fix, fault.Effect = config.Error, `"dormouse tenant verify" checks it again`, "it cannot be claimed"
		}
		faults = append(faults, fault)
	}
	if more := len(keys) - maxDamageFaults; more > 0 {
		faults = append(faults, config.Fault{
			Severity: config.Warning, Place: "the sinks", Problem: fmt.Sprintf("%d more tenants have damaged snapshots", more), Fix: `"dormouse tenant list" shows them all`,
		})
	}
	return faults
}
