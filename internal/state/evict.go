package state

import (
	"context"
	"errors"
	"time"

	"dormouse/internal/state/cache"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
)

// holder is the keeper, as the cache sees it.
type holder struct{ *Keeper }

func (k holder) Locate(key store.Key) (dir string, block cache.Block) {
	h := k.Local.home(key)
	var v *vault
	k.locked(func() {
		dir, v = h.state(), k.vaults[key.Pool]
		switch t := k.tenants[key]; {
		case t == nil:
		case t.container != "":
			dir, block = k.dirOf(t), cache.InUse
		case t.arrivals > 0:
			block = cache.InUse
		case len(t.lock) > 0:
			block = cache.InTransfer
		}
	})
	switch {
	case dir == h.state() && !h.hasState():
		return "", block
	case block != cache.InUse && !h.synced(v):
		return dir, cache.Unsynced
	}
	return dir, block
}

func (k holder) Evict(ctx context.Context, key store.Key) (cache.Block, error) {
	t := k.hold(key)
	defer k.drop(t)
	select {
	case t.lock <- struct{}{}:
		defer k.unlock(t)
	default:
		return cache.InTransfer, nil
	}
	v, _ := k.vaultOf(key) // without one, the word of its last will do
	if k.inUse(t) {
		return cache.InUse, nil
	}
	if !t.home.synced(v) {
		return cache.Unsynced, nil
	}
	if v != nil && k.sinkLacks(ctx, v, key) {
		return cache.Unsynced, k.resend(t)
	}
	if k.inUse(t) { // a claim has come meanwhile, and waits for the lock
		return cache.InUse, nil
	}
	return "", k.Local.dropState(t.home)
}

func (k holder) inUse(t *tenant) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return t.container != "" || t.arrivals > 0
}

// sinkLacks reports whether the sink has lost what it once acknowledged. One
// that is away is believed, or its outage would fill the disk.
func (k holder) sinkLacks(ctx context.Context, v *vault, key store.Key) bool {
	var away bool
	if k.locked(func() { away = time.Now().Before(v.awayUntil) }); away {
		return false
	}
	head, err := glance(ctx, v.repo(key.Tenant))
	if errors.Is(err, sink.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
		k.locked(func() { v.awayUntil = time.Now().Add(maxRetry) })
		return false
	}
	return head.Current == ""
}
