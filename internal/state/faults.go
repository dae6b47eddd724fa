package state

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/store"
)

// maxDamageFaults is how many damaged tenants [Manager.Faults] names one by one.
const maxDamageFaults = 20

// Faults returns the problems that need an operator: pools without a workload, sinks that have been replaced,
// mappings that match nothing, and damage that cannot be repaired.
func (m *Manager) Faults() (faults config.Faults) {
	var mappingFaults config.Faults
	records := m.poolRecords.all()
	for _, pool := range slices.Sorted(maps.Keys(records)) {
		rec, storage := records[pool], m.storages.get(pool)
		switch {
		case rec.isRetired() && (m.Local.hasTenants(pool) || storage != nil && storage.tenantList.anyImported()):
			faults = append(faults, config.Fault{
				Severity: config.Warning, Place: "the pool " + pool, Problem: "it has tenants, but no workload", Fix: retiredPoolAdvice(pool),
				Effect: "their files are kept, and they do not start empty in a newer pool",
			})
		case !rec.isRetired() && rec.Sink.Replaced:
			faults = append(faults, config.Fault{
				Severity: config.Warning, Place: "the sink of " + pool, Problem: "it is not the sink that the pool had, but an empty or another one in its place",
				Fix:    replacedSinkAdvice(pool),
				Effect: "snapshots go to this one, and no local copy is evicted",
			})
		}
		if !rec.isRetired() && storage != nil {
			mappingFaults = append(mappingFaults, storage.matches.faults()...)
		}
	}
	return slices.Concat(faults, mappingFaults, damageFaults(m.damage.byTenant.all()))
}

// retiredPoolAdvice tells the operator what to do about a pool that has tenants, but no workload.
func retiredPoolAdvice(pool string) string {
	return fmt.Sprintf(`if its workload's file was renamed, add "id: %s" to it; otherwise export or delete its tenants, with --pool %s`, pool, pool)
}

// replacedSinkAdvice tells the operator what to do about a pool whose sink has been replaced.
func replacedSinkAdvice(pool string) string {
	return fmt.Sprintf(`mount or restore the pool's own, or if that is gone for good, run "dormouse pool accept-sink %s"`, pool)
}

// damageFaults returns one problem for each of the first maxDamageFaults damaged tenants, and one that counts the rest.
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
