package state

import (
	"context"
	"errors"
	"fmt"
	"io"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// History returns a tenant's snapshots, as its sink has them.
func (k *Keeper) History(ctx context.Context, key store.Key) (snapshot.Head, error) {
	v, err := k.vaultOf(key)
	if err != nil {
		return snapshot.Head{}, err
	}
	return v.repo(key.Tenant).Head(ctx)
}

// reading runs f while none of the tenant's snapshots is pruned.
func (k *Keeper) reading(key store.Key, f func(*tenant, *vault) error) error {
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

func find(ctx context.Context, repo snapshot.Repo, id snapshot.ID) (snapshot.Head, error) {
	head, err := repo.Head(ctx)
	if _, found := head.Find(id); err == nil && !found {
		err = fmt.Errorf(`%w: %q; "dormouse tenant snapshots" lists those that are kept`, ErrUnknownSnapshot, id)
	}
	return head, err
}

// Rewind makes an earlier snapshot the tenant's state. What it replaces gets a
// snapshot first. vacate has to send the files home; it is called once the snapshot has been found.
func (k *Keeper) Rewind(ctx context.Context, key store.Key, id snapshot.ID, vacate func() error) error {
	return k.reading(key, func(_ *tenant, v *vault) error {
		repo := v.repo(key.Tenant)
		head, err := find(ctx, repo, id)
		if err == nil {
			_, err = repo.Load(ctx, head, id)
		}
		if err == nil {
			err = vacate()
		}
		if err != nil {
			return err
		}
		return k.urgently(ctx, key, func(t *tenant) error {
			if t.container != "" {
				return fmt.Errorf("its files are still in the container %s; try again", t.container)
			}
			if err := k.secure(ctx, t, v, head, OnRelease); err != nil {
				return err
			}
			if head, err = find(ctx, repo, id); err != nil {
				return err
			}
			// It has no writer, so that no local copy takes it for its own.
			if head, err = repo.Promote(ctx, head, id, snapshot.Summary{Reason: string(OnRestore)}, k.retention(t, v, head)); err != nil {
				return err
			}
			if err := k.makeWay(t); err != nil {
				return err
			}
			return k.download(ctx, t, v, head)
		})
	})
}

// Export writes a snapshot as a tar stream, to the writer that begin returns.
// Without an id, it takes one of the state as it is now.
func (k *Keeper) Export(ctx context.Context, key store.Key, id snapshot.ID, begin func(snapshot.Summary) io.Writer) error {
	return k.reading(key, func(t *tenant, v *vault) (err error) {
		repo := v.repo(key.Tenant)
		if id == "" {
			if id, err = k.latest(ctx, key); err != nil {
				return err
			}
		}
		head, err := find(ctx, repo, id)
		if err != nil {
			return err
		}
		index, err := repo.Load(ctx, head, id)
		if err != nil {
			return err
		}
		summary, _ := head.Find(id)
		exported := ledger{}
		if err := repo.Export(ctx, index, begin(summary), func(name string, sum [32]byte) { exported.set(name, entry{Sum: hexOf(sum[:])}) }); err != nil {
			return err
		}
		// Without it an import keeps both of two files, where it could have replaced one.
		if k.Local.makeHome(t.home) == nil {
			_ = writeJSON(t.home.path(exportedFile), exported)
		}
		return nil
	})
}

func (k *Keeper) latest(ctx context.Context, key store.Key) (snapshot.ID, error) {
	if result, err := k.Sync(ctx, key, OnExport); errors.Is(err, ErrConflict) {
		return result.Snapshot, nil
	} else if err != nil {
		return "", fmt.Errorf("take a snapshot to export: %w", err)
	}
	head, err := k.History(ctx, key)
	if err == nil && head.Current == "" {
		err = fmt.Errorf("%w: the tenant has no files yet", ErrUnknownSnapshot)
	}
	return head.Current, err
}

// Delete removes all that a tenant without a container has, in the sink and
// here, but for its plain files. If the sink is away, the files here stay.
func (k *Keeper) Delete(ctx context.Context, key store.Key) error {
	return k.urgently(ctx, key, func(t *tenant) error {
		if v, err := k.vaultOf(key); err == nil {
			if err = v.repo(key.Tenant).Destroy(ctx); err == nil {
				err = v.sink.Delete(ctx, v.rosterKey(key.Tenant))
			}
			if err != nil {
				_ = k.resend(t) // if that fails too, an eviction still asks the sink
				return fmt.Errorf("delete its snapshots: %w", err)
			}
		}
		return k.forget(t)
	})
}

// Forget removes what is here of a tenant that another node has deleted.
func (k *Keeper) Forget(ctx context.Context, key store.Key) error {
	return k.urgently(ctx, key, k.forget)
}

func (k *Keeper) forget(t *tenant) error {
	if err := k.Local.Forget(t.key); err != nil {
		return err
	}
	t.upload = nil
	k.locked(func() {
		t.sync = store.Sync{}
		if v := k.vaults[t.key.Pool]; v != nil {
			delete(v.roster.listed, t.key.Tenant)
		}
	})
	k.Cache.Forget(t.key)
	return nil
}
