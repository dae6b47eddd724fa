package state

import (
	"context"

	"dormouse/internal/state/cache"
	"dormouse/internal/store"
)

// evictor finds and deletes local copies for the cache, which decides what to evict.
type evictor struct {
	*deps
	tenants *tenantTable
}

// Locate returns the directory of a tenant's local copy, or "" if it has
// none, and the reason, if any, why it may not be evicted.
func (e evictor) Locate(key store.Key) (dir string, block cache.Block) {
	cacheDir, storage := e.Local.cacheDir(key), e.storages.get(key.Pool)
	dir = cacheDir.stateDir()
	if t := e.tenants.get(key); t != nil {
		t.withMutex(func() {
			dir = t.stateDir()
			if t.inUse() {
				block = cache.InUse
			} else if len(t.fileLock) > 0 {
				block = cache.InTransfer
			}
		})
	}
	switch {
	case dir == cacheDir.stateDir() && !cacheDir.hasState():
		return "", block
	case block != cache.InUse && !cacheDir.isSynced(storage):
		return dir, cache.Unsynced
	case block == "" && !canVerifyIn(storage):
		return dir, cache.Unverified
	}
	return dir, block
}

// Evict deletes a tenant's local copy after reading it back from the sink, or returns
// the reason why the copy has to stay. It never waits for the tenant's file lock.
func (e evictor) Evict(ctx context.Context, key store.Key) (cache.Block, error) {
	t := e.tenants.ref(key)
	defer t.unref()
	if !t.fileLock.TryAcquire() {
		return cache.InTransfer, nil
	}
	defer t.releaseLock()
	storage := e.storages.get(key.Pool)
	switch {
	case t.inUse():
		return cache.InUse, nil
	case !t.cacheDir.isSynced(storage):
		return cache.Unsynced, nil
	case !canVerifyIn(storage):
		return cache.Unverified, nil
	}
	ctx, cancel := t.preemptibleContext(ctx)
	defer cancel(nil)
	if block, err := newRemoteCopy(t, storage).verifyForEviction(ctx); block != "" || err != nil {
		return block, err
	}
	if t.inUse() { // a claim has come meanwhile, and waits for the lock
		return cache.InUse, nil
	}
	return "", e.Local.deleteState(t.cacheDir)
}

// canVerifyIn reports whether it is worth reading a copy back from a storage before an
// eviction: the storage is not nil, and its sink is neither replaced nor unreachable.
func canVerifyIn(s *poolStorage) bool {
	return s != nil && !s.isSinkReplaced() && !s.recentlyUnreachable()
}

// verifyForEviction reads the state in the cache directory back from the pool's own sink, and returns neither a
// block nor an error only if all of it is there. It requests a repair of what is missing, and notes a sink that
// is unreachable. The caller holds the tenant's file lock.
func (r *remoteCopy) verifyForEviction(ctx context.Context) (cache.Block, error) {
	identifyCtx, cancel := context.WithTimeout(ctx, shortTimeout)
	defer cancel()
	err := r.storage.identifySink(identifyCtx, forReading)
	if err == nil && !canVerifyIn(r.storage) {
		return cache.Unverified, nil
	}
	if err == nil {
		err = r.readBack(ctx)
	}
	switch {
	case err == nil:
		return "", nil
	case ctx.Err() != nil:
		return cache.Unverified, nil
	case isUnreachable(err):
		r.storage.markUnreachable()
		return cache.Unverified, nil
	case !r.tenant.cacheDir.isSynced(r.storage):
		return cache.Unsynced, nil
	case isLoss(err): // another node has to repair this from its copy
		return cache.Unverified, nil
	}
	return "", err
}

// inUse reports whether the files are in a container, or a claim is about
// to move them into one. The caller holds the tenant's file lock or mutex.
func (t *tenant) inUse() bool { return t.container != "" || t.preparedClaims.Load() > 0 }
