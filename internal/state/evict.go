package state

import (
	"context"

	"dormouse/internal/state/cache"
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
	if !t.lock.TryTake() {
		return cache.InTransfer, nil
	}
	defer k.unlock(t)
	v, _ := k.vaultOf(key) // without one, the word of its last will do
	if k.inUse(t) {
		return cache.InUse, nil
	}
	if !t.home.synced(v) {
		return cache.Unsynced, nil
	}
	if v != nil {
		if sound, err := k.verify(ctx, t, v); !sound || err != nil {
			return cache.Unsynced, err
		}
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
