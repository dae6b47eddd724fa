package state

import (
	"context"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// Direction is which way a transfer goes.
type Direction string

// The ways.
const (
	Uploading   Direction = "upload"
	Downloading Direction = "download"
	Verifying   Direction = "verify"
)

// Transfer is how far an upload or a download has come. Without one, its Way is empty.
type Transfer struct {
	Direction   Direction
	Done, Total int64
}

// Status is how a tenant's state stands to its sink.
type Status struct {
	store.SyncRecord
	Transfer Transfer
	// Found is set if the sink has snapshots, of which none was taken or restored here.
	Found bool
	// Damage is what the sink has lost, and no local copy can make good.
	Damage Damage
}

func (k *Manager) progress(t *tenant, way Direction) snapshot.Progress {
	return func(done, total int64) { k.locked(func() { t.transfer = Transfer{way, done, total} }) }
}

// Status describes one tenant's sync.
func (k *Manager) Status(ctx context.Context, key store.Key) (status Status, err error) {
	var t *tenant
	var v *vault
	var listed bool
	k.locked(func() {
		if v = k.vaults[key.Pool]; v != nil {
			listed = v.roster.listed[key.Tenant]
		}
		if t = k.tenants[key]; t != nil {
			status = t.status()
		}
	})
	if t == nil {
		status.SyncRecord, err = k.Store.SyncRecord(ctx, key)
	}
	if status.State == "" {
		status.State = store.Synced
	}
	status.Damage = k.damage.of(key)
	untouched := status.At.IsZero() && status.State == store.Synced && status.Transfer.Direction == ""
	if listed && untouched && status.Damage.Lost == "" {
		status.Found, status.Damage.Lost = k.lookInSink(ctx, key, v)
	}
	if status.Damage.Lost != "" && status.State == store.Synced {
		status.State = store.SyncFailing
	}
	return status, err
}

// lookInSink reports whether a tenant on the roster has a snapshot, or else why it
// could not be claimed. A sink that does not answer at once gives neither.
func (k *Manager) lookInSink(ctx context.Context, key store.Key, v *vault) (found bool, lost string) {
	if k.isMarkedAway(v) {
		return false, ""
	}
	asking, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	repo := v.repo(key.Tenant)
	head, err := repo.Head(asking)
	if err == nil && head.Current == "" {
		err = errNoSnapshot(v.placeOf(key.Tenant), head)
	} else if err == nil {
		err = checkCurrent(asking, repo, head)
	}
	switch {
	case err == nil:
		return true, ""
	case isAway(err) && ctx.Err() == nil:
		k.markAway(v)
	case isLoss(err) && !k.HasFiles(key):
		return false, err.Error()
	}
	return false, ""
}

// HasUnsynced reports whether a tenant has files here that its sink may lack.
func (k *Manager) HasUnsynced(key store.Key) bool {
	k.mu.Lock()
	t, v := k.tenants[key], k.vaults[key.Pool]
	inUse := t != nil && (t.holds > 0 || t.container != "")
	k.mu.Unlock()
	h := k.Local.home(key)
	return inUse || h.hasState() && !h.synced(v)
}

func (t *tenant) status() Status {
	status := Status{SyncRecord: t.sync, Transfer: t.transfer}
	if t.transfer.Direction == Uploading {
		status.State = store.Syncing
	}
	return status
}

// Backlog is what a pool's sink lacks.
type Backlog struct {
	// Tenants are counted by state, but for those that are synced.
	Tenants map[store.SyncState]int
	Paths   int
	// Unsynced counts those whose last attempt failed or met a conflict, even while the next is under way.
	Unsynced int
	// Trouble is the latest failure that still stands, of a snapshot or else of listing the tenants.
	Trouble store.SyncError
	// Damaged counts the tenants that have [Damage].
	Damaged int
	// SinkReplaced is set while the sink is not the one that the pool had, and nothing is evicted.
	SinkReplaced bool
}

// Backlogs returns that of each pool.
func (k *Manager) Backlogs() map[string]Backlog {
	k.mu.Lock()
	defer k.mu.Unlock()
	backlogs := map[string]Backlog{}
	for pool, v := range k.vaults {
		b := Backlog{Tenants: map[store.SyncState]int{}, Damaged: k.damage.count(pool), SinkReplaced: k.pools.get(pool).Sink.Replaced}
		if err := v.roster.err; err != nil {
			b.Trouble.Message = err.Error()
		}
		backlogs[pool] = b
	}
	for key, t := range k.tenants {
		if b, ok := backlogs[key.Pool]; ok {
			b.Tenants[t.status().State]++
			b.Paths += t.sync.Pending
			if s := t.sync; (s.State == store.SyncFailing || s.State == store.SyncConflict) && len(s.Errors) > 0 {
				if b.Unsynced++; s.Errors[0].At.After(b.Trouble.At) {
					b.Trouble = s.Errors[0]
				}
			}
			backlogs[key.Pool] = b
		}
	}
	return backlogs
}
