package state

import (
	"context"
	"errors"
	"fmt"
	"os"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// startEmptyAdvice ends the errors that keep a tenant from starting on empty files.
const startEmptyAdvice = `"dormouse tenant claim --start-empty" starts it without its files`

// withAdvice adds the way out to an error that is damage to a snapshot.
func withAdvice(err error, advice string) error {
	if errors.Is(err, snapshot.ErrDamaged) {
		return fmt.Errorf("%w; %s", err, advice)
	}
	return err
}

// The ways out of damage.
const (
	withoutCopyAdvice = `put the object back from a backup, or choose an older snapshot with "dormouse tenant restore"`
	verifyAdvice      = `"dormouse tenant verify" mends what the local copy can, and tells which snapshots are whole`
)

// isLoss reports whether an error says that the sink cannot give a tenant's state back.
func isLoss(err error) bool {
	return errors.Is(err, ErrSnapshotsLost) || errors.Is(err, snapshot.ErrDamaged)
}

func errNotInHead(id snapshot.ID) error { return fmt.Errorf("%w, %s", ErrSnapshotsLost, id) }

func errSnapshotLost(v *vault, id snapshot.ID) error {
	return fmt.Errorf("%w: %s is not under %s; put it back or correct sync.sink, or else restore an older one or delete the tenant; %s",
		ErrSnapshotsLost, id, v.Sink, startEmptyAdvice)
}

// errNoSnapshot is for a tenant that has had files, and whose head has no current snapshot.
func errNoSnapshot(v *vault, head snapshot.Head) error {
	if len(head.Snapshots) > 0 {
		return fmt.Errorf(`%w: none of its snapshots is known to be the latest; list them with "dormouse tenant snapshots", and choose one with "dormouse tenant restore"`,
			ErrSnapshotsLost)
	}
	return fmt.Errorf("%w: it has had files, but there is no local copy, and no snapshot of them is under %s; put back the data directory or the sink; %s",
		ErrSnapshotsLost, v.Sink, startEmptyAdvice)
}

// checkNotLost fails if a tenant without a local copy would start from the head
// on older files than it has had, or on none. A new tenant passes.
func (k *Keeper) checkNotLost(ctx context.Context, t *tenant, v *vault, head snapshot.Head, rec record) error {
	var sync store.Sync
	k.locked(func() { sync = t.sync })
	switch {
	case head.Current == "" && len(head.Snapshots) > 0:
		return errNoSnapshot(v, head)
	case rec.isAhead(head) && rec.Snapshot != "":
		return errSnapshotLost(v, rec.Snapshot)
	case head.Current != "":
		return nil
	case sync.Snapshot != "":
		return errSnapshotLost(v, snapshot.ID(sync.Snapshot))
	case sync.Failures > 0 || rec.Vanished:
		return errNoSnapshot(v, head)
	}
	begun, err := k.isOnRoster(ctx, v, t.key.Tenant)
	if !begun && err == nil && head.Generation > 0 { // readHead makes a head for data that has none
		begun, err = v.repo(t.key.Tenant).HasData(ctx)
	}
	if begun {
		return errNoSnapshot(v, head)
	}
	return err
}

// checkCurrent returns the damage that a listing shows in the head's current snapshot, if it has one.
func checkCurrent(ctx context.Context, repo snapshot.Repo, head snapshot.Head) error {
	if head.Current == "" {
		return nil
	}
	damage, _, err := repo.Check(ctx, head, head.Current, nil)
	if err != nil {
		return err
	}
	return withAdvice(damage.Err(), withoutCopyAdvice)
}

// checkWithoutFiles is the sync of a tenant that has no local copy: it fails if the
// sink does not have the state either. One that is away is believed. The tenant's lock is held.
func (k *Keeper) checkWithoutFiles(ctx context.Context, t *tenant, v *vault, rec record) (Result, error) {
	result := Result{Snapshot: rec.Snapshot}
	head, err := glance(ctx, v.repo(t.key.Tenant))
	if errors.Is(err, snapshot.ErrDamaged) || err == nil && (head.Generation == 0 || rec.isAhead(head)) {
		head, err = k.readHead(ctx, t, v, rec)
	}
	if err == nil {
		err = k.checkNotLost(ctx, t, v, head, rec)
	}
	if err == nil {
		err = checkCurrent(ctx, v.repo(t.key.Tenant), head)
	}
	switch {
	case isAway(err) && ctx.Err() == nil:
		return result, rec.conflict()
	case err != nil:
		return result, k.damage.noteLoss(t.key, err)
	}
	k.damage.keepThoseOf(t.key, head, "")
	if !rec.Aside {
		result.Snapshot = head.Current
	}
	return result, rec.conflict()
}

// StartEmpty gives a tenant an empty state if its own is lost, or is in a pool
// whose workload is gone. A tenant whose files can be had keeps them.
func (k *Keeper) StartEmpty(ctx context.Context, key store.Key) error {
	v, err := k.vaultOf(key)
	if err != nil {
		return err
	}
	return k.urgently(ctx, key, func(t *tenant) error {
		if t.hasFiles() {
			return nil
		}
		err := k.fetch(ctx, t, v)
		if err == nil && !t.hasFiles() {
			err = k.checkNotInRetiredPool(ctx, key)
		}
		if !isLoss(err) && !errors.Is(err, ErrOtherPool) {
			return err
		}
		return k.makeEmptyState(ctx, t, v)
	})
}

// makeEmptyState gives a tenant an empty local copy that goes on from the head. The tenant's lock is held.
func (k *Keeper) makeEmptyState(ctx context.Context, t *tenant, v *vault) error {
	head, err := v.repo(t.key.Tenant).Head(ctx)
	if err != nil {
		return err
	}
	if err := k.Local.makeHome(t.home); err != nil {
		return err
	}
	if err := t.home.remove(syncedFile, indexFile, headFile, accessFile, ledgerFile); err != nil {
		return err
	}
	if err := t.home.setRecord(record{Snapshot: head.Current, Generation: head.Generation, Epoch: head.Epoch}); err != nil {
		return err
	}
	if err := os.Mkdir(t.home.state(), 0o700); err != nil {
		return err
	}
	k.Log.Warn("starting a tenant without its files, as asked", "tenant", t.key.Tenant, "pool", t.key.Pool)
	k.damage.keepThoseOf(t.key, head, "")
	k.Cache.Changed(t.key)
	k.locked(func() {
		t.sync = store.Sync{Errors: t.sync.Errors}
		k.markPending(t)
	})
	return syncDir(string(t.home))
}
