package state

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

// rosterPatience is how long a look for an unknown tenant waits for the rosters to be read.
const rosterPatience = 10 * time.Second

// roster is the reading of a pool's roster: an empty object in the sink for
// each tenant that has begun a snapshot, by which a new installation knows them.
type roster struct {
	abandon context.CancelFunc
	// tried is closed after the first attempt.
	tried chan struct{}
	// err is why the last one failed, and listed whom it found. The keeper's lock guards them.
	err    error
	listed map[string]bool
}

// poolPrefix is where the pool's objects are that belong to no tenant.
func (v *vault) poolPrefix() string {
	shared, _, _ := strings.Cut(v.Sink.Prefix, config.TenantVariable)
	return shared[:strings.LastIndexByte(shared, '/')+1] + ourFolder + v.pool + "/"
}

func (v *vault) rosterPrefix() string { return v.poolPrefix() + "tenants/" }

func (v *vault) rosterKey(tenant string) string { return v.rosterPrefix() + escape(tenant) }

func (v *vault) putOnRoster(ctx context.Context, tenant string) error {
	return v.sink.Put(ctx, v.rosterKey(tenant), strings.NewReader(""), 0)
}

// keepOnRoster puts a tenant that has snapshots back on the roster if its entry is gone, as after an expiry rule.
func (v *vault) keepOnRoster(ctx context.Context, tenant string) error {
	_, _, err := v.sink.Load(ctx, v.rosterKey(tenant))
	if errors.Is(err, sink.ErrNotFound) {
		return v.putOnRoster(ctx, tenant)
	}
	return err
}

// discover makes the tenants on a pool's roster known, however long the sink is away.
func (k *Manager) discover(ctx context.Context, v *vault) {
	for failures := 0; ; failures++ {
		err := k.readRoster(ctx, v)
		if k.locked(func() { v.roster.err = err }); failures == 0 {
			close(v.roster.tried)
		}
		if err == nil || ctx.Err() != nil {
			return
		}
		if failures == 0 {
			k.Log.Warn("cannot read a pool's sink yet; tenants without a local copy have to wait", "pool", v.pool, "error", err)
		}
		_ = syncx.Sleep(ctx, backoff(failures)) // if ctx has ended, so does the next attempt
	}
}

func (k *Manager) readRoster(ctx context.Context, v *vault) error {
	var keys []store.Key
	listed := map[string]bool{}
	for object, err := range v.sink.List(ctx, v.rosterPrefix()) {
		if err != nil {
			return err
		}
		if id, ok := unescape(strings.TrimPrefix(object.Key, v.rosterPrefix())); ok {
			keys = append(keys, store.Key{Pool: v.pool, Tenant: id})
			listed[id] = true
		}
	}
	k.locked(func() { v.roster.listed = listed })
	added, err := k.Store.AddTenants(ctx, keys)
	if added > 0 {
		k.Log.Info("found tenants in the sink", "pool", v.pool, "count", added)
	}
	return err
}

// hasRoster reports whether a pool's roster has been read, and had a tenant that has not been deleted since.
func (k *Manager) hasRoster(pool string) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	v := k.vaults[pool]
	return v != nil && len(v.roster.listed) > 0
}

// isOnRoster asks the sink, unless the roster has been read and lacked the tenant.
func (k *Manager) isOnRoster(ctx context.Context, v *vault, tenant string) (bool, error) {
	var absent bool
	k.locked(func() { absent = v.roster.listed != nil && !v.roster.listed[tenant] })
	if absent {
		return false, nil
	}
	_, _, err := v.sink.Load(ctx, v.rosterKey(tenant))
	if errors.Is(err, sink.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// AwaitTenantImport returns nil once every tenant in a pool's sink is in the database,
// or else why some may not be. An empty pool stands for all.
func (k *Manager) AwaitTenantImport(ctx context.Context, pool string) (err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, rosterPatience, fmt.Errorf("%w: its tenants are still being listed", sink.ErrUnavailable))
	defer cancel()
	var vaults []*vault
	k.locked(func() { vaults = slices.Collect(maps.Values(k.vaults)) })
	for _, v := range vaults {
		if pool != "" && v.pool != pool {
			continue
		}
		select {
		case <-v.roster.tried:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		k.locked(func() {
			if err == nil {
				err = v.roster.err
			}
		})
	}
	return err
}
