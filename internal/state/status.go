package state

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// Direction is the kind of a transfer between the local copy and the sink.
type Direction string

// These are the kinds of transfer.
const (
	Uploading   Direction = "upload"
	Downloading Direction = "download"
	Verifying   Direction = "verify"
)

// Transfer is the progress of an upload, a download or a verification,
// in bytes. If none is under way, Direction is empty.
type Transfer struct {
	Direction   Direction
	Done, Total int64
}

// Status says whether a tenant's sink has its state, and what is being done about that.
type Status struct {
	store.SyncRecord
	Transfer Transfer
	// Found is set if the sink has snapshots, of which none was taken or restored here.
	Found bool
	// Damage is what the sink has lost, and no local copy can repair.
	Damage Damage
}

// progressReporter returns a callback that records a transfer's progress for the tenant's [Status].
func (t *tenant) progressReporter(direction Direction) snapshot.Progress {
	return func(done, total int64) { t.withMutex(func() { t.transfer = Transfer{direction, done, total} }) }
}

// clearVerifyProgress clears the progress of a verification that ran without the tenant's file lock.
func (t *tenant) clearVerifyProgress() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.transfer.Direction == Verifying {
		t.transfer = Transfer{}
	}
}

// statusLocked returns the part of the tenant's status that is in memory.
func (t *tenant) statusLocked() Status {
	status := Status{SyncRecord: t.schedule.syncRecord, Transfer: t.transfer}
	if t.transfer.Direction == Uploading {
		status.State = store.Syncing
	}
	return status
}

// Status returns the sync status of one tenant, from memory or else from the database. One that was never synced counts as
// synced, and one that is lost as failing. It asks the sink only about a tenant that is known from the sink alone.
func (m *Manager) Status(ctx context.Context, key store.Key) (status Status, err error) {
	if t := m.tenants.get(key); t != nil {
		t.withMutex(func() { status = t.statusLocked() })
	} else {
		status.SyncRecord, err = m.Store.SyncRecord(ctx, key)
	}
	if status.State == "" {
		status.State = store.Synced
	}
	status.Damage = m.DamageOf(key)
	neverSynced := status.At.IsZero() && status.State == store.Synced && status.Transfer.Direction == ""
	if s := m.storages.get(key.Pool); s != nil && s.tenantList.wasImported(key.Tenant) && neverSynced && status.Damage.Lost == "" {
		status.Found, status.Damage.Lost = m.inspectInSink(ctx, key, s)
	}
	if status.Damage.Lost != "" && status.State == store.Synced {
		status.State = store.SyncFailing
	}
	return status, err
}

// inspectInSink reports whether the sink has all the objects of a tenant's current snapshot, or else, if the
// tenant has no files here, why it could not be claimed. It returns neither if the sink does not respond within
// shortTimeout, and then skips it for a while.
func (m *Manager) inspectInSink(ctx context.Context, key store.Key, s *poolStorage) (found bool, lost string) {
	if s.recentlyUnreachable() {
		return false, ""
	}
	sinkCtx, cancel := context.WithTimeout(ctx, shortTimeout)
	defer cancel()
	repo := s.repo(key.Tenant)
	head, err := repo.Head(sinkCtx)
	if err == nil && head.Current == "" {
		err = errNoSnapshot(s.describePlace(key.Tenant), head)
	} else if err == nil {
		err = checkCurrentObjects(sinkCtx, repo, head)
	}
	switch {
	case err == nil:
		return true, ""
	case isUnreachable(err) && ctx.Err() == nil:
		s.markUnreachable()
	case isLoss(err) && !m.HasFiles(key):
		return false, err.Error()
	}
	return false, ""
}

// HasFiles reports whether a tenant's files are on this disk, in its cache
// directory or in a container. It does not ask the database.
func (m *Manager) HasFiles(key store.Key) bool {
	if t := m.tenants.get(key); t != nil {
		return t.hasLocalCopy()
	}
	return m.Local.cacheDir(key).hasState()
}

// HasUnsynced reports whether a tenant has files here that its sink may lack. That is taken
// to be so while they are in a container, or any operation on the tenant is under way.
func (m *Manager) HasUnsynced(key store.Key) bool {
	var active bool
	if t := m.tenants.get(key); t != nil {
		t.withMutex(func() { active = t.refs > 0 || t.container != "" })
	}
	return active || m.Local.cacheDir(key).hasUnsyncedState(m.storages.get(key.Pool))
}

// Backlog sums up what a pool's sink lacks.
type Backlog struct {
	// Tenants counts the tenants in each state. The count of those that are synced is not complete.
	Tenants map[store.SyncState]int
	// Paths counts the changed paths that failed syncs have yet to upload.
	Paths int
	// Unsynced counts the tenants whose last sync failed or met a conflict, even while the next is under way.
	Unsynced int
	// LastError is the latest error of those syncs, or else the error of importing the sink's tenant list.
	LastError store.SyncError
	// Damaged counts the tenants that have [Damage].
	Damaged int
	// SinkReplaced is set while the sink is not the one that the pool had, and nothing is evicted.
	SinkReplaced bool
}

// Backlogs returns the backlog of each pool, by the pool's id.
func (m *Manager) Backlogs() map[string]Backlog {
	damaged := map[string]int{}
	for key := range m.damage.byTenant.all() {
		damaged[key.Pool]++
	}
	backlogs := map[string]Backlog{}
	for pool, s := range m.storages.all() {
		b := Backlog{Tenants: map[store.SyncState]int{}, Damaged: damaged[pool], SinkReplaced: s.isSinkReplaced()}
		if err := s.tenantList.importError(); err != nil {
			b.LastError.Message = err.Error()
		}
		backlogs[pool] = b
	}
	m.tenants.each(func(t *tenant) {
		b, ok := backlogs[t.key.Pool]
		if !ok {
			return
		}
		last := t.schedule.syncRecord
		b.Tenants[t.statusLocked().State]++
		b.Paths += last.Pending
		if (last.State == store.SyncFailing || last.State == store.SyncConflict) && len(last.Errors) > 0 {
			b.Unsynced++
			if last.Errors[0].At.After(b.LastError.At) {
				b.LastError = last.Errors[0]
			}
		}
		backlogs[t.key.Pool] = b
	})
	return backlogs
}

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
