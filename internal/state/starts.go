package state

import (
	"cmp"
	"context"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// run is one start of a tenant's app on its files. Runs decide which old
// snapshots retention keeps, so that an app which keeps crashing cannot push out the last good one.
type run struct {
	// base is the snapshot that the files went on from when it began. It is empty if there was none, or that is not known.
	base snapshot.ID
	// confirmed is set once the app has been seen to be stable, or its claim has ended without a failure.
	confirmed bool
	// afterConfirmed is set if the run before it was confirmed, which the head may not say yet.
	afterConfirmed bool
}

// beginRun notes that the app is about to start. The tenant's lock is held.
func (k *Keeper) beginRun(t *tenant) {
	rec, _ := t.home.record() // then the base is not known
	k.locked(func() { t.run = &run{base: rec.Snapshot, afterConfirmed: t.run != nil && t.run.confirmed} })
}

// EndRun is told when a claim ends or loses its container, and whether the app had failed.
func (k *Keeper) EndRun(key store.Key, failed bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	t := k.tenants[key]
	switch {
	case t == nil || t.run == nil:
	case !failed:
		t.run.confirmed = true
	case t.run.confirmed: // the last snapshot is from before the failure
		t.run = &run{base: snapshot.ID(t.sync.Snapshot), afterConfirmed: true}
	}
}

// starts returns what the head should say of the app's starts. The tenant's lock is held.
func (k *Keeper) starts(t *tenant, head snapshot.Head) snapshot.Starts {
	stable := t.app != nil && t.app.Stable()
	k.mu.Lock()
	defer k.mu.Unlock()
	starts := head.Starts
	switch {
	case t.run == nil:
	case t.run.confirmed || stable:
		t.run.confirmed = true
		starts = snapshot.Starts{Confirmed: cmp.Or(t.run.base, starts.Unconfirmed, starts.Confirmed)}
	case t.run.afterConfirmed || starts.Unconfirmed == "":
		starts.Unconfirmed = t.run.base
	}
	return starts
}

// confirmStart tells the head of a run that has been confirmed without changing
// a file, if the head still has its start as unconfirmed. The tenant's lock is held.
func (k *Keeper) confirmStart(ctx context.Context, t *tenant, v *vault, head snapshot.Head, rec record) {
	starts := k.starts(t, head)
	if head.Current != rec.Snapshot || head.Epoch > rec.Epoch || head.Starts.Unconfirmed == "" || starts.Unconfirmed != "" {
		return
	}
	head, err := v.repo(t.key.Tenant).SetStarts(ctx, head, starts)
	if err == nil { // otherwise an older snapshot is kept in place of a newer one
		k.rememberHead(t, head, "")
	}
}
