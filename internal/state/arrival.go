package state

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// PreparedClaim is a tenant whose files are ready for a claim. They are not evicted until Close.
type PreparedClaim struct {
	keeper *Manager
	tenant *tenant
	vault  *vault
	// fetched is set once the files at home have been compared with the sink.
	fetched bool
	plain   []plainFile
	// unlisted is why the plain files are not known.
	unlisted error
}

// Prepare does all for a claim that needs no container, so that a refusal wastes none.
func (k *Manager) Prepare(ctx context.Context, key store.Key) (*PreparedClaim, error) {
	v, err := k.vaultOf(key)
	if err != nil {
		return nil, err
	}
	a := &PreparedClaim{keeper: k, tenant: k.hold(key), vault: v}
	k.locked(func() { a.tenant.arrivals++ })
	if err := k.urgently(ctx, key, func(*tenant) error { return a.prepare(ctx) }); err != nil {
		a.Close()
		return nil, err
	}
	return a, nil
}

func (a *PreparedClaim) prepare(ctx context.Context) error {
	k, t, v := a.keeper, a.tenant, a.vault
	rec, err := t.home.record()
	if err != nil {
		return err
	}
	local := t.hasFiles()
	var listing sync.WaitGroup
	listCtx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	if local && !rec.Incomplete {
		defer time.AfterFunc(glanceTimeout, giveUp).Stop()
	}
	if v.OnClaim {
		listing.Go(func() { a.plain, a.unlisted = v.listPlain(listCtx, t.key.Tenant) })
	}
	switch a.fetched = t.container == ""; {
	case !a.fetched:
	case v.OnClaim || rec.AwaitsDownload:
		err = k.fetch(ctx, t, v)
	case !local:
		err = k.download(ctx, t, v, snapshot.Head{})
	}
	if err == nil && !t.hasFiles() {
		err = k.checkNotInRetiredPool(ctx, t.key)
	}
	if err != nil {
		giveUp()
	}
	if listing.Wait(); err == nil && a.fetched && !t.home.hasState() {
		return a.unlisted // the plain files may be all that it has
	}
	return err
}

// Close lets go of the files.
func (a *PreparedClaim) Close() {
	a.keeper.locked(func() { a.tenant.arrivals-- })
	a.keeper.drop(a.tenant)
}

// MoveIn makes a container the owner's for good, and gives it the owner's
// files. If it fails, [Manager.MoveOut] undoes it.
func (a *PreparedClaim) MoveIn(ctx context.Context, id string, owner Owner, volumes []config.Volume, app App) error {
	k := a.keeper
	return k.Cache.ExplainFullDisk(k.urgently(ctx, a.tenant.key, func(t *tenant) error {
		if t.container != "" {
			return fmt.Errorf("its files are still in the container %s; try again", t.container)
		}
		if !a.fetched { // the container that had them may have lost them, or a conflict
			if err := a.prepare(ctx); err != nil {
				return err
			}
		}
		if present, err := names(t.home.state()); err != nil {
			return err
		} else if len(present) == 0 && len(a.plain) > 0 {
			volumes = slices.Clone(volumes)
			volumes[0].Seed = "" // the tenant starts from its plain files
		}
		if err := k.expectPlain(t, a.plain); err != nil {
			return err
		}
		volume, err := os.Stat(k.Local.VolumeDir(id, config.StateVolume))
		if err != nil {
			return err
		}
		k.beginRun(t)
		k.locked(func() { t.container, t.checked = id, time.Now() })
		t.stamped = false
		if err := k.Local.Restore(id, owner, volumes); err != nil {
			return err
		}
		if err := k.handOverImports(t, volume); err != nil {
			return err
		}
		if err := a.pull(ctx); err != nil {
			return err
		}
		k.Cache.Used(t.key)
		k.attach(t, id, app)
		return nil
	}), cache.PrepareStep)
}

// Reattach is MoveIn for a container that has been reserved, with the files in it.
func (a *PreparedClaim) Reattach(ctx context.Context) error {
	return a.keeper.urgently(ctx, a.tenant.key, func(t *tenant) error {
		a.keeper.beginRun(t)
		a.keeper.Cache.Used(t.key)
		return a.pull(ctx)
	})
}

// pull fails only for a tenant that cannot start without its plain files.
func (a *PreparedClaim) pull(ctx context.Context) error {
	k, t, err := a.keeper, a.tenant, a.unlisted
	if !a.vault.OnClaim {
		return nil
	}
	if err == nil {
		err = k.pull(ctx, t, a.vault, a.plain)
	}
	if rec, recErr := t.home.record(); err == nil || recErr != nil || rec.Incomplete {
		return cmp.Or(err, recErr)
	}
	k.Log.Warn("starting a tenant without the latest plain files of its sink", "tenant", t.key.Tenant, "pool", t.key.Pool, "error", err)
	return nil
}

// Adopt takes on a container that has had a tenant's files since before the start.
func (k *Manager) Adopt(key store.Key, id string, app App) {
	_ = k.urgently(k.ctx, key, func(t *tenant) error { // it fails only when the keeper closes
		k.locked(func() { t.run = &run{} }) // what it began from is in the head, if that matters
		k.attach(t, id, app)
		return nil
	})
}

func (k *Manager) attach(t *tenant, id string, app App) {
	k.locked(func() {
		t.container, t.app = id, app
		k.arm(t)
	})
}
