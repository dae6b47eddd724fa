package state

import (
	"context"
	"time"

	"dormouse/internal/state/cache"
	"dormouse/internal/store"
)

// awayPause is how long evictions leave a sink alone after it has failed to answer.
const awayPause = 5 * time.Second

// holder is the keeper, as the cache sees it.
type holder struct{ *Manager }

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
	case block == "" && !k.mayEvictTo(v):
		return dir, cache.Unverified
	}
	return dir, block
}

func (k holder) Evict(ctx context.Context, key store.Key) (cache.Block, error) {
	t := k.hold(key)
	defer k.drop(t)
	if !t.lock.TryAcquire() {
		return cache.InTransfer, nil
	}
	defer k.unlock(t)
	v, _ := k.vaultOf(key)
	switch {
	case k.inUse(t):
		return cache.InUse, nil
	case !t.home.synced(v):
		return cache.Unsynced, nil
	case !k.mayEvictTo(v):
		return cache.Unverified, nil
	}
	ctx, cancel := k.interruptible(ctx, t)
	defer cancel(nil)
	if block, err := k.showInSink(ctx, t, v); block != "" || err != nil {
		return block, err
	}
	if k.inUse(t) { // a claim has come meanwhile, and waits for the lock
		return cache.InUse, nil
	}
	return "", k.Local.dropState(t.home)
}

// mayEvictTo reports whether a vault, which may be nil, is worth asking if it has a copy.
func (k holder) mayEvictTo(v *vault) bool {
	if v == nil || k.pools.get(v.pool).Sink.Replaced {
		return false
	}
	return !k.isMarkedAway(v)
}

// markAway records that a vault's sink has just failed to answer, so that evictions and reports do not wait for it again.
func (k *Manager) markAway(v *vault) {
	k.mu.Lock()
	defer k.mu.Unlock()
	v.awayUntil = time.Now().Add(awayPause)
}

// isMarkedAway reports whether a vault's sink has failed to answer within the last awayPause.
func (k *Manager) isMarkedAway(v *vault) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return time.Now().Before(v.awayUntil)
}

// showInSink returns neither a block nor an error only if the sink has been shown
// to hold all of the state at home. The tenant's lock is held.
func (k holder) showInSink(ctx context.Context, t *tenant, v *vault) (cache.Block, error) {
	asking, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	err := k.identify(asking, v, forReading)
	if err == nil && !k.mayEvictTo(v) {
		return cache.Unverified, nil
	}
	if err == nil {
		err = k.readBack(ctx, t, v)
	}
	switch {
	case err == nil:
		return "", nil
	case ctx.Err() != nil:
		return cache.Unverified, nil
	case isAway(err):
		k.markAway(v)
		return cache.Unverified, nil
	case !t.home.synced(v):
		return cache.Unsynced, nil
	case isLoss(err): // which another node's copy has to mend
		return cache.Unverified, nil
	}
	return "", err
}

func (k holder) inUse(t *tenant) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return t.container != "" || t.arrivals > 0
}
