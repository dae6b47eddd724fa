package state

import (
	"context"
	"errors"
	"fmt"
	"regexp"

	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// History returns a tenant's snapshots, as its sink has them.
func (k *Manager) History(ctx context.Context, key store.Key) (head snapshot.Head, err error) {
	err = k.reading(key, func(t *tenant, v *vault) error {
		head, err = k.currentHead(ctx, t, v)
		return err
	})
	return head, err
}

// DamageOf returns what is known to be damaged of a tenant's snapshots.
func (k *Manager) DamageOf(key store.Key) Damage { return k.damage.of(key) }

// reading runs f while none of the tenant's snapshots is pruned.
func (k *Manager) reading(key store.Key, f func(*tenant, *vault) error) error {
	v, err := k.vaultOf(key)
	if err != nil {
		return err
	}
	t := k.hold(key)
	defer k.drop(t)
	k.locked(func() { t.readers++ })
	defer k.locked(func() { t.readers-- })
	return f(t, v)
}

// find looks a snapshot up by its id or its name.
func (k *Manager) find(ctx context.Context, t *tenant, v *vault, idOrName snapshot.ID) (snapshot.Head, snapshot.Summary, error) {
	head, err := k.currentHead(ctx, t, v)
	if err != nil {
		return head, snapshot.Summary{}, err
	}
	summary, found := head.Resolve(string(idOrName))
	if !found {
		err = fmt.Errorf(`%w: %q; "dormouse tenant snapshots" lists those that are kept`, ErrUnknownSnapshot, idOrName)
	}
	return head, summary, err
}

// Rewind makes an earlier snapshot the tenant's state. What it replaces gets a snapshot
// first. vacate has to send the files home; it is called once the snapshot has been read back.
func (k *Manager) Rewind(ctx context.Context, key store.Key, idOrName snapshot.ID, vacate func() error) error {
	return k.reading(key, func(t *tenant, v *vault) error {
		repo := v.repo(key.Tenant)
		head, target, err := k.find(ctx, t, v, idOrName)
		if err != nil {
			return err
		}
		report, err := repo.Verify(ctx, head, []snapshot.ID{target.ID}, k.progress(t, Verifying))
		k.endVerifying(t)
		if err != nil {
			return err
		}
		if err := report.Snapshots[target.ID]; err != nil {
			k.verifySoon(key)
			return withAdvice(err, verifyAdvice)
		}
		if err := vacate(); err != nil {
			return err
		}
		return k.urgently(ctx, key, func(t *tenant) error { return k.rewind(ctx, t, v, target.ID) })
	})
}

// rewind needs the tenant's lock.
func (k *Manager) rewind(ctx context.Context, t *tenant, v *vault, id snapshot.ID) error {
	if t.container != "" {
		return fmt.Errorf("its files are still in the container %s; try again", t.container)
	}
	if err := k.secure(ctx, t, v, OnRelease); err != nil {
		return err
	}
	repo := v.repo(t.key.Tenant)
	head, err := repo.Head(ctx)
	if err != nil {
		return err
	}
	// It has no writer, so that no local copy takes it for its own.
	head, err = repo.Promote(ctx, head, id, snapshot.Summary{Reason: string(OnRestore)}, k.retention(t, v, head))
	if err != nil {
		return err
	}
	if err := k.makeWay(t); err != nil {
		return err
	}
	return k.download(ctx, t, v, head)
}

// snapshotName is what a snapshot may be called.
var snapshotName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// SyncAs is Sync for a snapshot that gets a name, and is then never pruned.
func (k *Manager) SyncAs(ctx context.Context, key store.Key, name string) (result Result, err error) {
	if !snapshotName.MatchString(name) {
		return result, ErrBadName
	}
	err = k.reading(key, func(_ *tenant, v *vault) error {
		if result, err = k.Sync(ctx, key, OnRequest); err != nil {
			return err
		}
		if result.Snapshot == "" {
			return errNoFiles
		}
		return k.editHistory(ctx, key, v, func(repo snapshot.Repo, head snapshot.Head) (next snapshot.Head, err error) {
			next, result.Snapshot, err = repo.SetName(ctx, head, result.Snapshot, name)
			return next, err
		})
	})
	return result, err
}

// DeleteSnapshot takes a snapshot other than the current one out of a tenant's history.
func (k *Manager) DeleteSnapshot(ctx context.Context, key store.Key, idOrName snapshot.ID) error {
	return k.reading(key, func(t *tenant, v *vault) error {
		_, target, err := k.find(ctx, t, v, idOrName)
		if err != nil {
			return err
		}
		return k.editHistory(ctx, key, v, func(repo snapshot.Repo, head snapshot.Head) (snapshot.Head, error) {
			next, err := repo.Remove(ctx, head, target.ID)
			var alone bool
			k.locked(func() { alone = t.readers == 1 })
			if err == nil && alone {
				k.sweep(ctx, t, repo, next)
			}
			return next, err
		})
	})
}

// editHistory changes a tenant's head between its snapshots.
func (k *Manager) editHistory(ctx context.Context, key store.Key, v *vault, edit func(snapshot.Repo, snapshot.Head) (snapshot.Head, error)) error {
	return k.urgently(ctx, key, func(t *tenant) error {
		repo := v.repo(key.Tenant)
		head, err := repo.Head(ctx)
		if err != nil {
			return err
		}
		if head, err = edit(repo, head); err != nil {
			return err
		}
		k.rememberHead(t, head, "")
		return nil
	})
}

// Delete removes all that a tenant without a container has, in the sink and
// here, but for its plain files. If the sink is away, the files here stay.
// With [sink.ErrVersionsRemain], only old versions in the bucket are left.
func (k *Manager) Delete(ctx context.Context, key store.Key) error {
	return k.urgently(ctx, key, func(t *tenant) error {
		v, err := k.vaultOf(key)
		if err != nil {
			return k.forget(t)
		}
		sinkErr := v.deleteTenant(ctx, key.Tenant)
		if sinkErr != nil && !errors.Is(sinkErr, sink.ErrVersionsRemain) {
			_ = k.resend(t) // if that fails too, an eviction still asks the sink
			return fmt.Errorf("delete its snapshots: %w", sinkErr)
		}
		if err := k.forget(t); err != nil {
			return err
		}
		return sinkErr
	})
}

// deleteTenant removes a tenant's snapshots and its entry in the roster, and then their old versions.
func (v *vault) deleteTenant(ctx context.Context, tenant string) error {
	repo, entry := v.repo(tenant), v.rosterKey(tenant)
	if err := repo.Destroy(ctx); err != nil {
		return err
	}
	if err := v.sink.Delete(ctx, entry); err != nil {
		return err
	}
	if err := repo.Purge(ctx); err != nil {
		return err
	}
	return sink.Purge(ctx, v.sink, entry, func(key string) bool { return key == entry })
}

// Forget removes what is here of a tenant that another node has deleted.
func (k *Manager) Forget(ctx context.Context, key store.Key) error {
	return k.urgently(ctx, key, k.forget)
}

func (k *Manager) forget(t *tenant) error {
	if err := k.Local.Forget(t.key); err != nil {
		return err
	}
	t.upload, t.repair = nil, nil
	k.damage.set(t.key, Damage{})
	k.locked(func() {
		t.sync, t.run = store.SyncRecord{}, nil
		if v := k.vaults[t.key.Pool]; v != nil {
			delete(v.roster.listed, t.key.Tenant)
		}
	})
	k.Cache.Forget(t.key)
	return nil
}
