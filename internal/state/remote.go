package state

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"dormouse/internal/event"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/watcher"
)

// remoteCopy is a tenant's head and snapshots in its pool's sink. Its methods compare them with the
// local copy, and move state between the two. One operation uses one remoteCopy, so that it keeps
// the pool's settings that it began with.
type remoteCopy struct {
	*deps
	tenant  *tenant
	storage *poolStorage
	repo    snapshot.Repo
}

func newRemoteCopy(t *tenant, s *poolStorage) *remoteCopy {
	return &remoteCopy{deps: t.deps, tenant: t, storage: s, repo: s.repo(t.key.Tenant)}
}

// withRemoteCopy calls f with a tenant's remote copy, and keeps the tenant in memory meanwhile. It does not take
// the tenant's file lock. It fails with errNoWorkload if the pool's sink is not known.
func (m *Manager) withRemoteCopy(key store.Key, f func(*remoteCopy) error) error {
	storage := m.storages.get(key.Pool)
	if storage == nil {
		return errNoWorkload
	}
	t := m.tenants.ref(key)
	defer t.unref()
	return f(newRemoteCopy(t, storage))
}

// withLockedRemoteCopy is withRemoteCopy with the tenant's file lock held.
func (m *Manager) withLockedRemoteCopy(ctx context.Context, key store.Key, f func(*remoteCopy) error) error {
	return m.withRemoteCopy(key, func(r *remoteCopy) error {
		return r.tenant.withLock(ctx, func() error { return f(r) })
	})
}

// headWithTimeout reads the head without rebuilding it, and waits only shortTimeout for the sink.
func (r *remoteCopy) headWithTimeout(ctx context.Context) (snapshot.Head, error) {
	ctx, cancel := context.WithTimeout(ctx, shortTimeout)
	defer cancel()
	return r.repo.Head(ctx)
}

// isUnreachable reports whether an error means that the sink did not respond, and so says nothing about its content.
func isUnreachable(err error) bool {
	return errors.Is(err, sink.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded)
}

// headMayNeedRebuild reports whether a read of the head, which returned head and readErr, shows it to be
// damaged, older than the local record, or missing.
func (r *remoteCopy) headMayNeedRebuild(head snapshot.Head, readErr error, rec record) bool {
	if readErr != nil {
		return errors.Is(readErr, snapshot.ErrDamaged)
	}
	return head.Generation < rec.Generation || r.headMayBeMissing(head, rec)
}

// headMayBeMissing reports whether the sink has no head, although the tenant may have snapshots there.
func (r *remoteCopy) headMayBeMissing(head snapshot.Head, rec record) bool {
	return head.Generation == 0 && (rec.Snapshot != "" || !r.tenant.hasLocalCopy())
}

// readOrRebuildHead reads the head. If that is damaged, missing or out of date, and the snapshots that it should
// name are in the sink, it rebuilds the head there and publishes an event, unless that is left to the tenant's
// owner. The caller holds the tenant's file lock.
func (r *remoteCopy) readOrRebuildHead(ctx context.Context, rec record) (snapshot.Head, error) {
	t := r.tenant
	head, cause := r.repo.Head(ctx)
	if !r.headMayNeedRebuild(head, cause, rec) || t.leavesRepairToOwner(rec) {
		return head, cause
	}

	saved, _ := snapshot.ReadHead(t.cacheDir.path(headFile)) // without it, the head is rebuilt from the manifests alone
	if cause == nil {
		var rebuildable bool
		var err error
		if r.headMayBeMissing(head, rec) {
			rebuildable, err = r.repo.HasData(ctx)
		} else {
			rebuildable, err = r.repo.HasManifest(ctx, saved, rec.Snapshot)
		}
		if !rebuildable || head.Generation > 0 && head.Generation >= saved.Generation {
			return head, err
		}
		cause = errors.New("the head was missing or out of date")
	}
	if t.isBehindCluster(rec) || saved.Current != rec.Snapshot && !rec.Aside {
		saved.Current = "" // there has been a later snapshot
	}
	head, err := r.repo.Rebuild(ctx, saved, rec.Generation)
	if err != nil {
		return head, fmt.Errorf("rebuild the head: %w", err)
	}
	r.Notify(watcher.Event{Type: event.Repaired, Service: t.key.String(), Message: "rebuilt the list of snapshots in the sink", Err: cause})
	return head, nil
}

// currentHead is readOrRebuildHead for a caller that does not hold the tenant's file lock.
// It takes that lock only if the head may need to be rebuilt.
func (r *remoteCopy) currentHead(ctx context.Context) (head snapshot.Head, err error) {
	rec, err := r.tenant.cacheDir.record()
	if err != nil {
		return head, err
	}
	if head, err = r.repo.Head(ctx); !r.headMayNeedRebuild(head, err, rec) {
		return head, err
	}
	err = r.tenant.withLock(ctx, func() error {
		rec, err := r.tenant.cacheDir.record()
		if err == nil {
			head, err = r.readOrRebuildHead(ctx, rec)
		}
		return err
	})
	return head, err
}

// rememberHead saves a local copy of a head that has just been read or written, and forgets the damage of
// snapshots that the head no longer has. intact, unless it is empty, is a snapshot that is known to be undamaged.
func (r *remoteCopy) rememberHead(head snapshot.Head, intact snapshot.ID) {
	_ = head.Write(r.tenant.cacheDir.path(headFile)) // without it, a rebuilt head lacks the snapshots' ids and names
	r.damage.forgetObsolete(r.tenant.key, head, intact)
}

// fence writes this node's epoch to the tenant's [record], and to the head if that has a lower one. After that,
// whatever an earlier owner uploads cannot become current, however late it learns that it has lost the tenant. In a
// cluster, it fails with [ErrConflict] if the head has a higher epoch. The caller holds the tenant's file lock.
func (r *remoteCopy) fence(ctx context.Context, head snapshot.Head, epoch int64) (snapshot.Head, error) {
	if r.Epoch != nil && epoch < head.Epoch {
		return head, fmt.Errorf("%w, at epoch %d, where ours is %d; if it is no node of this cluster, give each a sink of its own", ErrConflict, head.Epoch, epoch)
	}
	// The record comes first, so that after a crash our own fence is not taken for another node's.
	if err := r.tenant.editRecord(func(rec *record) { rec.Epoch = max(epoch, head.Epoch) }); err != nil {
		return head, r.Cache.ExplainFullDisk(err, cache.MetadataCommit)
	}
	if epoch <= head.Epoch {
		return head, nil
	}
	return r.repo.Fence(ctx, head, epoch)
}

// descendsFrom reports whether the local copy, whose record is rec, includes all that the head's
// current snapshot has, so that a snapshot of it may become current.
func (t *tenant) descendsFrom(head snapshot.Head, rec record) bool {
	if head.Epoch > rec.Epoch && (head.Current != rec.Snapshot || !t.cacheDir.isSynced(nil)) {
		return false // another node has served the tenant since, even if it has yet to write
	}
	current, exists := head.Find(head.Current)
	if !exists {
		// Outside a cluster we have the latest copy. In a cluster, a recovered snapshot may be a later owner's.
		isRecovered := func(s snapshot.Summary) bool { return s.Reason == snapshot.Recovered }
		return t.Epoch == nil || !t.isBehindCluster(rec) && !slices.ContainsFunc(head.Snapshots, isRecovered)
	}
	if current.ID == rec.Snapshot || rec.Ancestors.contain(current.ID) {
		return true
	}
	// A crash between a commit and its record leaves the record one snapshot behind, and no index.
	// A backup of the data directory can be one snapshot behind too, but it has its index.
	unrecorded := current.Base == rec.Snapshot && !mayExist(t.cacheDir.path(indexFile))
	return current.Writer == t.Installation && (unrecorded || rec.isAheadOf(head))
}

// isBehindCluster reports whether the last snapshot that a cluster's database has for the tenant is neither the
// one that rec names nor an ancestor of it. It is false outside a cluster.
func (t *tenant) isBehindCluster(rec record) bool {
	last := snapshot.ID(t.schedule.record().Snapshot)
	return t.Epoch != nil && last != "" && last != rec.Snapshot && !rec.Ancestors.contain(last)
}

// leavesRepairToOwner reports whether this node must not repair the sink, because it does
// not own the tenant, and another node has later copies of the files and of the head.
func (t *tenant) leavesRepairToOwner(rec record) bool {
	return t.isBehindCluster(rec) && t.epoch() == 0
}
