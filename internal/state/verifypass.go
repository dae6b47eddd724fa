package state

import (
	"context"
	"slices"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

// A pass is one background verification of all the tenants of a pool.
const (
	// passCheckInterval is the time between two checks of whether a pass is due.
	passCheckInterval = 10 * time.Minute
	// After each tenant, a pass pauses for pauseFactor times as long as that tenant took, and at least for minPause.
	pauseFactor, minPause = 4, 100 * time.Millisecond
	// passPage is how many tenants a pass reads from the database at a time. A restart repeats at most that many.
	passPage = 100
)

// passProgress is how far the background verification of a pool has come.
type passProgress struct {
	Began time.Time `json:"began,omitzero"`
	// After is the last tenant that has been verified. It is empty between passes.
	After string `json:"after,omitempty"`
}

// verifyPeriodically verifies all tenants of a pool once in each verify_interval, unless that is zero, until ctx ends.
func (m *Manager) verifyPeriodically(ctx context.Context, pool string) {
	for {
		wait := passCheckInterval
		if interval := m.storages.get(pool).VerifyInterval; interval > 0 {
			wait = min(wait, interval)
		}
		if syncx.Sleep(ctx, wait) != nil {
			return
		}
		if err := m.verifyPoolIfDue(ctx, pool); err != nil && ctx.Err() == nil {
			m.Log.Warn("the background verification of snapshots has to wait", "pool", pool, "error", err)
		}
	}
}

// verifyPoolIfDue finishes an interrupted pass over a pool's tenants, or runs a new one if verify_interval has
// passed since the last began. It skips a pool that is retired, or whose sink has been replaced.
func (m *Manager) verifyPoolIfDue(ctx context.Context, pool string) error {
	interval, rec := m.storages.get(pool).VerifyInterval, m.poolRecords.get(pool)
	if interval == 0 || rec.isRetired() || rec.Sink.Replaced {
		return nil
	}
	pass := rec.Pass
	if pass.After == "" {
		if time.Since(pass.Began).Abs() < interval {
			return nil
		}
		pass.Began = time.Now()
	}
	for after := (store.Key{Pool: pool, Tenant: pass.After}); ; {
		rows, err := m.Store.Tenants(ctx, after, passPage)
		if err != nil {
			return err
		}
		pass.After = ""
		if len(rows) == passPage {
			after = rows[len(rows)-1].Key
			pass.After = after.Tenant
		}
		for _, row := range slices.DeleteFunc(rows, func(row store.Tenant) bool { return row.Pool != pool }) {
			if err := m.verifyAndPause(ctx, row.Key); err != nil {
				return err
			}
		}
		m.poolRecords.edit(pool, func(rec *poolRecord) { rec.Pass = pass })
		if pass.After == "" {
			return nil
		}
	}
}

// verifyAndPause verifies one tenant of a pass, and then pauses to spare the sink. If a peer has synced the tenant last, it only
// forgets the damage recorded here. It returns only an error that the next tenant would meet too, and logs any other.
func (m *Manager) verifyAndPause(ctx context.Context, key store.Key) error {
	if m.lastSyncedByPeer(key) {
		m.damage.set(key, Damage{})
		return nil
	}
	began := time.Now()
	_, err := m.Verify(ctx, key)
	if isUnreachable(err) || ctx.Err() != nil {
		return err
	} else if err != nil {
		m.Log.Warn("cannot verify a tenant's snapshots", "tenant", key.Tenant, "pool", key.Pool, "error", err)
	}
	return syncx.Sleep(ctx, max(pauseFactor*time.Since(began), minPause))
}

// lastSyncedByPeer reports whether this node does not own a tenant, and another node
// of the cluster was the last to sync it, or to try to.
func (m *Manager) lastSyncedByPeer(key store.Key) bool {
	if m.Epoch == nil || m.Epoch(key) > 0 {
		return false
	}
	// Errors are ignored: in doubt, the tenant is ours to verify.
	last, _ := m.Store.SyncRecord(m.background.Context(), key)
	rec, _ := m.Local.cacheDir(key).record()
	return last.Snapshot != string(rec.Snapshot) || last.Failures > 0 && !m.HasFiles(key)
}
