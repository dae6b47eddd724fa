package state

import (
	"context"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// Way is which way a transfer goes.
type Way string

// The ways.
const (
	Uploading   Way = "upload"
	Downloading Way = "download"
)

// Transfer is how far an upload or a download has come. Without one, its Way is empty.
type Transfer struct {
	Way         Way
	Done, Total int64
}

// Status is how a tenant's state stands to its sink.
type Status struct {
	store.Sync
	Transfer Transfer
	// Found is set if the sink has snapshots, of which none was taken or restored here.
	Found bool
}

func (k *Keeper) progress(t *tenant, way Way) snapshot.Progress {
	return func(done, total int64) { k.locked(func() { t.transfer = Transfer{way, done, total} }) }
}

// Status describes one tenant's sync.
func (k *Keeper) Status(ctx context.Context, key store.Key) (status Status, err error) {
	var t *tenant
	var listed bool
	k.locked(func() {
		if v := k.vaults[key.Pool]; v != nil {
			listed = v.roster.listed[key.Tenant]
		}
		if t = k.tenants[key]; t != nil {
			status = t.status()
		}
	})
	if t == nil {
		status.Sync, err = k.Store.Sync(ctx, key)
	}
	if status.State == "" {
		status.State = store.Synced
	}
	status.Found = listed && status.At.IsZero()
	return status, err
}

// Busy reports whether a tenant has files here that its sink may lack.
func (k *Keeper) Busy(key store.Key) bool {
	k.mu.Lock()
	t, v := k.tenants[key], k.vaults[key.Pool]
	inUse := t != nil && (t.holds > 0 || t.container != "")
	k.mu.Unlock()
	h := k.Local.home(key)
	return inUse || h.hasState() && !h.synced(v)
}

func (t *tenant) status() Status {
	status := Status{Sync: t.sync, Transfer: t.transfer}
	if t.transfer.Way == Uploading {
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
}

// Backlogs returns that of each pool.
func (k *Keeper) Backlogs() map[string]Backlog {
	k.mu.Lock()
	defer k.mu.Unlock()
	backlogs := map[string]Backlog{}
	for pool, v := range k.vaults {
		b := Backlog{Tenants: map[store.SyncState]int{}}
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
