package state

import (
	"context"
	"fmt"

	"dormouse/internal/state/cache"
	"dormouse/internal/state/snapshot"
)

func (k *Manager) epochOf(t *tenant) int64 {
	if k.Epoch == nil {
		return 0
	}
	return k.Epoch(t.key)
}

// fence makes the head ours to go on from. After it, whatever an earlier owner
// uploads is kept aside, however late that node learns of its loss. The tenant's lock is held.
func (k *Manager) fence(ctx context.Context, t *tenant, v *vault, head snapshot.Head, epoch int64) (snapshot.Head, error) {
	if k.Epoch != nil && epoch < head.Epoch {
		return head, fmt.Errorf("%w, at epoch %d, where ours is %d; if it is no node of this cluster, give each a sink of its own", ErrConflict, head.Epoch, epoch)
	}
	// The record first: after a crash, our own fence must not pass for another's.
	if err := k.amend(t, func(rec *record) { rec.Epoch = max(epoch, head.Epoch) }); err != nil {
		return head, k.Cache.ExplainFullDisk(err, cache.MetadataCommit)
	}
	if epoch <= head.Epoch {
		return head, nil
	}
	return v.repo(t.key.Tenant).Fence(ctx, head, epoch)
}

// lastSynced returns the snapshot that the database knows of.
func (k *Manager) lastSynced(t *tenant) snapshot.ID {
	k.mu.Lock()
	defer k.mu.Unlock()
	return snapshot.ID(t.sync.Snapshot)
}
