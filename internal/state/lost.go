package state

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/durable"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// startEmptyAdvice ends the errors that keep a tenant from starting on empty files.
const startEmptyAdvice = `start it without its files, with "dormouse tenant claim --start-empty"`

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

// errSinkReplaced is a loss that may end when a disk is mounted.
var errSinkReplaced = fmt.Errorf("%w, since an empty or another sink is in the place of the pool's own", ErrSnapshotsLost)

// placeOf says where a tenant's objects are, for a message.
func (v *vault) placeOf(tenant string) string {
	return strings.Replace(v.Sink.String(), config.TenantVariable, tenant, 1)
}

func errSnapshotLost(place string, id snapshot.ID) error {
	return fmt.Errorf("%w: %s is not under %s; put it back or correct sync.sink, or restore an older one, or else %s",
		ErrSnapshotsLost, id, place, startEmptyAdvice)
}

// errNoSnapshot is for a tenant that has had files, and whose head has no current snapshot.
func errNoSnapshot(place string, head snapshot.Head) error {
	if len(head.Snapshots) > 0 {
		return fmt.Errorf(`%w: none of its snapshots is known to be the latest; list them with "dormouse tenant snapshots", and choose one with "dormouse tenant restore"`,
			ErrSnapshotsLost)
	}
	return fmt.Errorf("%w: it has had files, and no snapshot of them is under %s; put back the data directory or the sink, or else %s",
		ErrSnapshotsLost, place, startEmptyAdvice)
}

// checkNotLost fails if a tenant without a local copy would start from the head
// on older files than it has had, or on none. A new tenant passes.
func (k *Manager) checkNotLost(ctx context.Context, t *tenant, v *vault, head snapshot.Head, rec record) error {
	if head.Current == "" || rec.isAhead(head) {
		if err := k.checkSinkIsOwn(ctx, t.key, v); err != nil {
			return err
		}
	}
	var sync store.SyncRecord
	k.locked(func() { sync = t.sync })
	place := v.placeOf(t.key.Tenant)
	switch {
	case head.Current == "" && len(head.Snapshots) > 0:
		return errNoSnapshot(place, head)
	case rec.isAhead(head) && rec.Snapshot != "":
		return errSnapshotLost(place, rec.Snapshot)
	case head.Current != "":
		return k.checkNotRolledBack(t, v, head)
	case sync.Snapshot != "":
		return errSnapshotLost(place, snapshot.ID(sync.Snapshot))
	case sync.Failures > 0 || rec.Vanished:
		return errNoSnapshot(place, head)
	}
	begun, err := k.isOnRoster(ctx, v, t.key.Tenant)
	if !begun && err == nil && head.Generation > 0 { // readHead makes a head for data that has none
		begun, err = v.repo(t.key.Tenant).HasData(ctx)
	}
	if begun {
		return errNoSnapshot(place, head)
	}
	return err
}

// checkSinkIsOwn fails for a known tenant while the pool's sink is replaced, since its files may be in the one that is away.
func (k *Manager) checkSinkIsOwn(ctx context.Context, key store.Key, v *vault) error {
	if known, err := k.isKnown(ctx, key); !known {
		return err
	}
	if err := k.identify(ctx, v, forReading); err != nil || !k.pools.get(v.pool).Sink.Replaced {
		return err
	}
	return fmt.Errorf("%w; %s", errSinkReplaced, replacedSinkAdvice(v.pool))
}

// isKnown reports whether the database has a tenant.
func (k *Manager) isKnown(ctx context.Context, key store.Key) (bool, error) {
	rows, err := k.Store.TenantsWithID(ctx, key.Tenant)
	return slices.ContainsFunc(rows, func(row store.Tenant) bool { return row.Key == key }), err
}

// checkNotRolledBack fails if the database knows of a later snapshot than the head's current one, and the head lacks it.
func (k *Manager) checkNotRolledBack(t *tenant, v *vault, head snapshot.Head) error {
	var sync store.SyncRecord
	k.locked(func() { sync = t.sync })
	last := snapshot.ID(sync.Snapshot)
	_, kept := head.Find(last)
	if kept || !last.After(head.Current) || sync.State == store.SyncConflict { // an aside may have been deleted
		return nil
	}
	return errSnapshotLost(v.placeOf(t.key.Tenant), last)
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
func (k *Manager) checkWithoutFiles(ctx context.Context, t *tenant, v *vault, rec record) (Result, error) {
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
// whose workload is gone. A tenant whose files can be had keeps them, and so
// does one whose sink may only be away.
func (k *Manager) StartEmpty(ctx context.Context, key store.Key) error {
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
		if !isLoss(err) && !errors.Is(err, ErrOtherPool) || errors.Is(err, errSinkReplaced) {
			return err
		}
		return k.makeEmptyState(ctx, t, v)
	})
}

// makeEmptyState gives a tenant an empty local copy that goes on from the head. The tenant's lock is held.
func (k *Manager) makeEmptyState(ctx context.Context, t *tenant, v *vault) error {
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
		t.sync = store.SyncRecord{Errors: t.sync.Errors}
		k.markPending(t)
	})
	return durable.SyncDir(string(t.home))
}
