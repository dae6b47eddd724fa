package state

import (
	"context"
	"slices"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

const (
	// passCheckInterval is how often a pool looks whether a background pass is due.
	passCheckInterval = 10 * time.Minute
	// After each tenant, a pass rests for restFactor times as long as that one took, and at least leastRest.
	restFactor, leastRest = 4, 100 * time.Millisecond
	// passPage is how many tenants a pass takes from the database at a time, and does again after a restart.
	passPage = 100
)

// passProgress is how far the background verification of a pool has come.
type passProgress struct {
	Began time.Time `json:"began,omitzero"`
	// After is the last tenant that has been done. It is empty between passes.
	After string `json:"after,omitempty"`
}

// keepVerifying has all tenants of a pool verified once in each verify_interval, until ctx ends.
func (k *Manager) keepVerifying(ctx context.Context, pool string) {
	for {
		wait := passCheckInterval
		v, err := k.vaultOf(store.Key{Pool: pool})
		if err == nil && v.VerifyInterval > 0 {
			wait = min(wait, v.VerifyInterval)
		}
		if syncx.Sleep(ctx, wait) != nil {
			return
		}
		if err := k.verifyIfDue(ctx, pool); err != nil && ctx.Err() == nil {
			k.Log.Warn("the background verification of snapshots has to wait", "pool", pool, "error", err)
		}
	}
}

func (k *Manager) verifyIfDue(ctx context.Context, pool string) error {
	v, err := k.vaultOf(store.Key{Pool: pool})
	rec := k.pools.get(pool)
	if err != nil || v.VerifyInterval == 0 || rec.retired() || rec.Sink.Replaced {
		return err
	}
	pass := rec.Pass
	if pass.After == "" {
		if time.Since(pass.Began).Abs() < v.VerifyInterval {
			return nil
		}
		pass.Began = time.Now()
	}
	for after := (store.Key{Pool: pool, Tenant: pass.After}); ; {
		rows, err := k.Store.Tenants(ctx, after, passPage)
		if err != nil {
			return err
		}
		pass.After = ""
		if len(rows) == passPage {
			after = rows[len(rows)-1].Key
			pass.After = after.Tenant
		}
		for _, row := range slices.DeleteFunc(rows, func(row store.Tenant) bool { return row.Pool != pool }) {
			if err := k.verifyAndRest(ctx, row.Key); err != nil {
				return err
			}
		}
		k.pools.edit(pool, func(rec *poolRecord) { rec.Pass = pass })
		if pass.After == "" {
			return nil
		}
	}
}

// verifyAndRest fails only for what would fail the next tenant too.
func (k *Manager) verifyAndRest(ctx context.Context, key store.Key) error {
	if k.isAnotherNodes(key) {
		k.damage.set(key, Damage{})
		return nil
	}
	began := time.Now()
	_, err := k.Verify(ctx, key)
	if isAway(err) || ctx.Err() != nil {
		return err
	} else if err != nil {
		k.Log.Warn("cannot verify a tenant's snapshots", "tenant", key.Tenant, "pool", key.Pool, "error", err)
	}
	return syncx.Sleep(ctx, max(restFactor*time.Since(began), leastRest))
}

// isAnotherNodes reports whether another node of the cluster has synced the tenant last, or has tried to.
func (k *Manager) isAnotherNodes(key store.Key) bool {
	if k.Epoch == nil || k.Epoch(key) > 0 {
		return false
	}
	sync, _ := k.Store.SyncRecord(k.ctx, key) // in doubt, it is ours to verify
	rec, _ := k.Local.home(key).record()      // likewise
	return sync.Snapshot != string(rec.Snapshot) || sync.Failures > 0 && !k.HasFiles(key)
}
