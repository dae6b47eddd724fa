package state

import (
	"context"
	"fmt"
	"regexp"

	"dormouse/config"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// History returns a tenant's head, which lists the snapshots that its sink has. A head that is damaged or
// missing is rebuilt in the sink first.
func (m *Manager) History(ctx context.Context, key store.Key) (head snapshot.Head, err error) {
	err = m.withoutPruning(key, func(r *remoteCopy) error {
		head, err = r.currentHead(ctx)
		return err
	})
	return head, err
}

// withoutPruning is withRemoteCopy for an f that reads snapshots: none of the tenant's is pruned while f runs.
func (m *Manager) withoutPruning(key store.Key, f func(*remoteCopy) error) error {
	return m.withRemoteCopy(key, func(r *remoteCopy) error {
		r.tenant.snapshotReaders.Add(1)
		defer r.tenant.snapshotReaders.Add(-1)
		return f(r)
	})
}

// retention returns the retention to apply when a snapshot is added to head:
// the pool's own, or one that keeps every snapshot while any is being read.
func (r *remoteCopy) retention(head snapshot.Head) config.Retention {
	if r.tenant.snapshotReaders.Load() > 0 {
		return config.Retention{Last: len(head.Snapshots) + 1}
	}
	return r.storage.Retention
}

// sweep deletes the objects that no snapshot of head needs. A failure is only logged.
func (r *remoteCopy) sweep(ctx context.Context, head snapshot.Head) {
	if _, err := r.repo.Sweep(ctx, head); err != nil && ctx.Err() == nil {
		r.Log.Warn("cannot prune old snapshots yet", "tenant", r.tenant.key.Tenant, "pool", r.tenant.key.Pool, "error", err)
	}
}

// findSnapshot reads the head, which it rebuilds if need be, and looks a snapshot up in it by its id or its name.
func (r *remoteCopy) findSnapshot(ctx context.Context, idOrName snapshot.ID) (snapshot.Head, snapshot.Summary, error) {
	head, err := r.currentHead(ctx)
	if err != nil {
		return head, snapshot.Summary{}, err
	}
	summary, found := head.Resolve(string(idOrName))
	if !found {
		err = fmt.Errorf(`%w: %q; "dormouse tenant snapshots" lists those that are kept`, ErrUnknownSnapshot, idOrName)
	}
	return head, summary, err
}

// Rewind makes an earlier snapshot the tenant's state, after taking a snapshot of the state that it replaces.
// Once the earlier snapshot has been read back, it calls moveOut, which has to move the files out of their
// container. If that snapshot is damaged, it only starts a verification, and fails.
func (m *Manager) Rewind(ctx context.Context, key store.Key, idOrName snapshot.ID, moveOut func() error) error {
	return m.withoutPruning(key, func(r *remoteCopy) error {
		head, target, err := r.findSnapshot(ctx, idOrName)
		if err != nil {
			return err
		}
		report, err := r.repo.Verify(ctx, head, []snapshot.ID{target.ID}, r.tenant.progressReporter(Verifying))
		r.tenant.clearVerifyProgress()
		if err != nil {
			return err
		}
		if err := report.Snapshots[target.ID]; err != nil {
			m.verifySoon(key)
			return withDamageAdvice(err, verifyAdvice)
		}
		if err := moveOut(); err != nil {
			return err
		}
		return r.tenant.withLock(ctx, func() error { return r.rewindTo(ctx, target.ID) })
	})
}

// rewindTo uploads the local copy, makes the snapshot id the current one in the sink,
// and downloads it in place of the local copy. The caller holds the tenant's file lock.
func (r *remoteCopy) rewindTo(ctx context.Context, id snapshot.ID) error {
	if err := r.tenant.checkNotInContainer(); err != nil {
		return err
	}
	if err := r.uploadAndReadBack(ctx, OnRelease); err != nil {
		return err
	}
	head, err := r.repo.Head(ctx)
	if err != nil {
		return err
	}
	// The summary names no writer, so that no installation takes the snapshot for one of its own local copy.
	head, err = r.repo.Promote(ctx, head, id, snapshot.Summary{Reason: string(OnRestore)}, r.retention(head))
	if err != nil {
		return err
	}
	if err := r.tenant.deleteStateForDownload(); err != nil {
		return err
	}
	return r.download(ctx, head)
}

var validSnapshotName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// SyncAs syncs a tenant as [Manager.Sync] does, and gives the snapshot a name. A named snapshot is never pruned.
// It fails for a name that is not valid, and for a tenant that has no files.
func (m *Manager) SyncAs(ctx context.Context, key store.Key, name string) (result Result, err error) {
	if !validSnapshotName.MatchString(name) {
		return result, ErrBadName
	}
	err = m.withoutPruning(key, func(r *remoteCopy) error {
		if result, err = m.Sync(ctx, key, OnRequest); err != nil {
			return err
		}
		if result.Snapshot == "" {
			return errNoFiles
		}
		return r.editHead(ctx, func(head snapshot.Head) (next snapshot.Head, err error) {
			next, result.Snapshot, err = r.repo.SetName(ctx, head, result.Snapshot, name)
			return next, err
		})
	})
	return result, err
}

// DeleteSnapshot removes a snapshot other than the current one from a tenant's history. It also deletes the
// objects that no other snapshot needs, unless another call is reading the tenant's snapshots.
func (m *Manager) DeleteSnapshot(ctx context.Context, key store.Key, idOrName snapshot.ID) error {
	return m.withoutPruning(key, func(r *remoteCopy) error {
		_, target, err := r.findSnapshot(ctx, idOrName)
		if err != nil {
			return err
		}
		return r.editHead(ctx, func(head snapshot.Head) (snapshot.Head, error) {
			next, err := r.repo.Remove(ctx, head, target.ID)
			if err == nil && r.tenant.snapshotReaders.Load() == 1 { // this call is the only reader
				r.sweep(ctx, next)
			}
			return next, err
		})
	})
}

// editHead takes the tenant's file lock, so that no upload runs, and calls edit with the present head. edit
// writes the change to the sink, and returns the new head, which is then passed to rememberHead.
func (r *remoteCopy) editHead(ctx context.Context, edit func(snapshot.Head) (snapshot.Head, error)) error {
	return r.tenant.withLock(ctx, func() error {
		head, err := r.repo.Head(ctx)
		if err != nil {
			return err
		}
		if head, err = edit(head); err != nil {
			return err
		}
		r.rememberHead(head, "")
		return nil
	})
}
